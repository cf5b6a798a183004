# Home Assistant's add-on. The Supervisor builds from this file's folder, so it stands beside the source.
name: soc-stream
version: "0.3.0"
slug: soc_stream
description: Your battery's state of charge, with bounds, from an OVMS, a WiCAN or Battery-Emulator
arch: [aarch64, amd64]
homeassistant: "2024.12.0"
services: ["mqtt:want"]
ingress: true
ingress_port: 8099
panel_icon: mdi:car-battery
timeout: 30
# It runs on through a backup: stopped for the minutes that saving its image takes, it would not be trusted.
backup: hot
backup_pre: python3 -m addon.backup begin /data
backup_post: python3 -m addon.backup end /data
backup_exclude: [state.live, "state/*/lock", "*.sqlite3-shm", "*.partial", "*.damaged-*"]
map: [addon_config, ssl]
options:
  gateway: ovms
  gateway_topic: ""
  vehicle: null
  id: car
  learn: true
  accept_commands: false
schema:
  gateway: list(ovms|wican|wican-raw|battery-emulator)
  gateway_topic: str
  vehicle: str
  id: match(^[A-Za-z0-9_-]{1,64}$)
  learn: bool
  accept_commands: bool
  gateway_file: str?
  invert_current: bool?
  model: str?
  cells: int(1,)?
  capacity_ah: float?
  capacity_kwh: float?
  display_scale: str?
  target_soc: float(0,100)?
  max_error: float?
  ignore_car_soc: bool?
  publish_interval: float?
  mqtt: str?
  mqtt_username: str?
  mqtt_password: password?
  mqtt_ca: str?
  mqtt_cert: str?
  mqtt_key: str?
  gateway_mqtt: password?
  charger: str?
  charger_topic: str?
  charger_vehicle: str?
  charger_mqtt: password?
  max_charge_kw: float?
