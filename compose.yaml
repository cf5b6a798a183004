# Put your options in soc-stream.toml beside this file, then: docker compose up -d --build
services:
  soc-stream:
    build:
      context: .
      target: container
    command: ["--config", "/config/soc-stream.toml", "--web", "0.0.0.0:8080"]
    environment:
      - SOC_STREAM_MQTT_PASSWORD
    ports:
      # The page has no login. SOC_STREAM_PAGE=0.0.0.0:8080 opens it to the network.
      - "${SOC_STREAM_PAGE:-127.0.0.1:8080}:8080"
    volumes:
      - state:/data
      - type: bind
        source: ./soc-stream.toml
        target: /config/soc-stream.toml
        read_only: true
        bind:
          create_host_path: false
    init: true
    restart: unless-stopped
    stop_grace_period: 30s
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]

volumes:
  state:
