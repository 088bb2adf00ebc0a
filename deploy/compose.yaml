# NetCP with a broker, Alertmanager, Prometheus and Grafana. Every port is on loopback only.
#   MQTT_PASSWORD=... GRAFANA_PASSWORD=... docker compose -f deploy/compose.yaml up --build
name: netcp

x-service: &service
  restart: unless-stopped
  security_opt: ["no-new-privileges:true"]

services:
  netcp:
    <<: *service
    build: {context: .., dockerfile: deploy/Dockerfile}
    depends_on: [mosquitto, alertmanager]
    environment:
      NETCP_INGEST: mqtt://mosquitto,tcp://0.0.0.0:7550
      NETCP_PUBLISH: mqtt://mosquitto,tcp://0.0.0.0:7551
      NETCP_HTTP__PUBLIC_URL: http://127.0.0.1:7552
      NETCP_WEBHOOK__FORMAT: alertmanager
      NETCP_WEBHOOK__URL: http://alertmanager:9093
      NETCP_MQTT__USERNAME: netcp
      NETCP_MQTT__PASSWORD: ${MQTT_PASSWORD:?choose a password for the broker}
    ports: ["127.0.0.1:7550-7552:7550-7552"]
    volumes: ["netcp:/var/lib/netcp"]
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    stop_grace_period: 45s

  mosquitto:
    <<: *service
    image: eclipse-mosquitto:2
    environment:
      MQTT_PASSWORD: ${MQTT_PASSWORD:?choose a password for the broker}
    command:
      - sh
      - -ec
      - |
        rm -f /mosquitto/data/passwords
        mosquitto_passwd -b -c /mosquitto/data/passwords netcp "$$MQTT_PASSWORD"
        chown mosquitto:mosquitto /mosquitto/data/passwords
        exec mosquitto -c /mosquitto/config/mosquitto.conf
    ports: ["127.0.0.1:1883:1883"]
    volumes:
      - ./mosquitto/mosquitto.conf:/mosquitto/config/mosquitto.conf:ro
      - mosquitto:/mosquitto/data

  alertmanager:
    <<: *service
    image: prom/alertmanager:v0.28.1
    ports: ["127.0.0.1:9093:9093"]
    command:
      - --config.file=/etc/alertmanager/alertmanager.yml
      - --storage.path=/alertmanager
      - --web.external-url=http://127.0.0.1:9093
      - --cluster.listen-address=
    volumes:
      - ./alertmanager:/etc/alertmanager:ro
      - alertmanager:/alertmanager

  prometheus:
    <<: *service
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - prometheus:/prometheus

  grafana:
    <<: *service
    image: grafana/grafana:12.1.0
    depends_on: [prometheus]
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?choose a password for Grafana}
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/netcp.json
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./grafana/datasource.yaml:/etc/grafana/provisioning/datasources/netcp.yaml:ro
      - ./grafana/provider.yaml:/etc/grafana/provisioning/dashboards/netcp.yaml:ro
      - ./grafana/dashboard.json:/etc/grafana/dashboards/netcp.json:ro
      - grafana:/var/lib/grafana

volumes:
  netcp:
  mosquitto:
  alertmanager:
  prometheus:
  grafana:
