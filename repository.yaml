name: soc-stream
