"""What is wrong with the sensors, by comparing the measured voltage with the modelled one."""
