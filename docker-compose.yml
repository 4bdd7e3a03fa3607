# Written by `peeropt deploy`.
# Start with `docker compose up`, and open http://localhost:8080.
# 12 agents in 12 containers need about 1.5 GB of memory, and about 84 of the 1,024 entries in
# Linux's neighbor table.
# For moving targets: `PEEROPT_EXAMPLE=tracking docker compose up`.
name: peeropt-clinics
x-container: &container
  image: peeropt:0.1.0
  pull_policy: never
  user: "10001:10001"
  read_only: true
  tmpfs: ["/tmp:mode=1777"]
  cap_drop: [ALL]
  security_opt: ['no-new-privileges:true']
x-service: &service
  <<: *container
  restart: unless-stopped
  depends_on:
    token:
      condition: service_completed_successfully
  healthcheck:
    test: [CMD, python, "-m", peeropt.deploy.probe, /readyz]
    interval: "10s"
    timeout: "5s"
    retries: 3
    start_period: "5m"
x-agent: &agent
  PEEROPT_HOST: "0.0.0.0"
  PEEROPT_PORT: "8000"
  PEEROPT_TOKEN_FILE: /token/token
  PEEROPT_COORDINATOR: http://coordinator:8000
  PEEROPT_ALLOW_FAULTS: "1"
services:
  token:
    <<: *container
    build:
      context: "."
    pull_policy: build
    command: [token, /token/token]
    network_mode: none
    volumes:
      - token:/token
  coordinator:
    <<: *service
    command: [coordinator]
    labels:
      peeropt.scenario: aafa5dd7
    environment:
      PEEROPT_HOST: "0.0.0.0"
      PEEROPT_PORT: "8000"
      PEEROPT_TOKEN_FILE: /token/token
      PEEROPT_LOCAL_PROCESSES: "12"
      PEEROPT_SCENARIO_TEXT: |
        # Written by `peeropt deploy`.
        # The graph is spelt out and no data is named, so a coordinator needs no other file.
        version = 1
        seed = 1

        [problem]
        kind = "logistic"
        rows = 200
        variables = 5

        [network]
        agents = [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11]
        directed = false
        edges = [
          [0, 6], [0, 8], [1, 4], [1, 6], [2, 3], [2, 4], [2, 5], [2, 7], [2, 10], [2, 11],
          [3, 10], [3, 11], [4, 5], [5, 6], [5, 10], [6, 8], [7, 9], [10, 11],
        ]
        positions.0 = [0.1074035336250504, 0.039762688352354414]
        positions.1 = [0.4851555713539618, 0.1949679496653186]
        positions.2 = [0.27483353287381895, 0.7400519517553998]
        positions.3 = [0.03364560056705179, 0.9619567989482886]
        positions.4 = [0.46878655645204614, 0.514162294308756]
        positions.5 = [0.310850152762179, 0.48873269712600975]
        positions.6 = [0.32177544428575555, 0.20405228383715313]
        positions.7 = [0.5391800010802876, 0.8927254024912479]
        positions.8 = [0.03300757049857361, 0.055277060339315454]
        positions.9 = [0.766940354838481, 0.8738644117750848]
        positions.10 = [0.11717940600069099, 0.7101988882357396]
        positions.11 = [0.01261315710141131, 0.6993615152590906]

        [[faults]]
        kind = "loss"
        probability = 0.2
      PEEROPT_EXAMPLE: "${PEEROPT_EXAMPLE:-}"
    volumes:
      - token:/token:ro
    ports: ["127.0.0.1:8000:8000"]
  page:
    <<: *service
    command: [watch]
    environment:
      PEEROPT_HOST: "0.0.0.0"
      PEEROPT_PORT: "8080"
      PEEROPT_TOKEN_FILE: /token/token
      PEEROPT_STATE_DIR: /state
      PEEROPT_WATCH: "http://coordinator:8000,http://agent-0:8000"
      PEEROPT_NO_LOGIN: "1"
    volumes: ['token:/token:ro', 'page:/state']
    ports: ["127.0.0.1:8080:8080"]
  agent-0:
    <<: *service
    command: [agent]
    environment:
      <<: *agent
      PEEROPT_INDEX: "0"
      PEEROPT_URL: http://agent-0:8000
      PEEROPT_STATE_DIR: "/state/agents${PEEROPT_EXAMPLE:-}/0"
    volumes: ['token:/token:ro', 'agent-0:/state']
    ports: ["127.0.0.1:8100:8000"]
  agent-1:
    <<: *service
    command: [agent]
    environment:
      <<: *agent
      PEEROPT_INDEX: "1"
      PEEROPT_URL: http://agent-1:8000
      PEEROPT_STATE_DIR: "/state/agents${PEEROPT_EXAMPLE:-}/1"
    volumes: ['token:/token:ro', 'agent-1:/state']
    ports: ["127.0.0.1:8101:8000"]
  agent-2:
    <<: *service
    command: [agent]
    environment:
      <<: *agent
      PEEROPT_INDEX: "2"
      PEEROPT_URL: http://agent-2:8000
      PEEROPT_STATE_DIR: "/state/agents${PEEROPT_EXAMPLE:-}/2"
    volumes: ['token:/token:ro', 'agent-2:/state']
    ports: ["127.0.0.1:8102:8000"]
  agent-3:
    <<: *service
    command: [agent]
    environment:
      <<: *agent
      PEEROPT_INDEX: "3"
      PEEROPT_URL: http://agent-3:8000
      PEEROPT_STATE_DIR: "/state/agents${PEEROPT_EXAMPLE:-}/3"
    volumes: ['token:/token:ro', 'agent-3:/state']
    ports: ["127.0.0.1:8103:8000"]
  agent-4:
    <<: *service
    command: [agent]
    environment:
      <<: *agent
      PEEROPT_INDEX: "4"
      PEEROPT_URL: http://agent-4:8000
      PEEROPT_STATE_DIR: "/state/agents${PEEROPT_EXAMPLE:-}/4"
    volumes: ['token:/token:ro', 'agent-4:/state']
    ports: ["127.0.0.1:8104:8000"]
  agent-5:
    <<: *service
    command: [agent]
    environment:
      <<: *agent
      PEEROPT_INDEX: "5"
      PEEROPT_URL: http://agent-5:8000
      PEEROPT_STATE_DIR: "/state/agents${PEEROPT_EXAMPLE:-}/5"
    volumes: ['token:/token:ro', 'agent-5:/state']
    ports: ["127.0.0.1:8105:8000"]
  agent-6:
    <<: *service
    command: [agent]
    environment:
      <<: *agent
      PEEROPT_INDEX: "6"
      PEEROPT_URL: http://agent-6:8000
      PEEROPT_STATE_DIR: "/state/agents${PEEROPT_EXAMPLE:-}/6"
    volumes: ['token:/token:ro', 'agent-6:/state']
    ports: ["127.0.0.1:8106:8000"]
  agent-7:
    <<: *service
    command: [agent]
    environment:
      <<: *agent
      PEEROPT_INDEX: "7"
      PEEROPT_URL: http://agent-7:8000
      PEEROPT_STATE_DIR: "/state/agents${PEEROPT_EXAMPLE:-}/7"
    volumes: ['token:/token:ro', 'agent-7:/state']
    ports: ["127.0.0.1:8107:8000"]
  agent-8:
    <<: *service
    command: [agent]
    environment:
      <<: *agent
      PEEROPT_INDEX: "8"
      PEEROPT_URL: http://agent-8:8000
      PEEROPT_STATE_DIR: "/state/agents${PEEROPT_EXAMPLE:-}/8"
    volumes: ['token:/token:ro', 'agent-8:/state']
    ports: ["127.0.0.1:8108:8000"]
  agent-9:
    <<: *service
    command: [agent]
    environment:
      <<: *agent
      PEEROPT_INDEX: "9"
      PEEROPT_URL: http://agent-9:8000
      PEEROPT_STATE_DIR: "/state/agents${PEEROPT_EXAMPLE:-}/9"
    volumes: ['token:/token:ro', 'agent-9:/state']
    ports: ["127.0.0.1:8109:8000"]
  agent-10:
    <<: *service
    command: [agent]
    environment:
      <<: *agent
      PEEROPT_INDEX: "10"
      PEEROPT_URL: http://agent-10:8000
      PEEROPT_STATE_DIR: "/state/agents${PEEROPT_EXAMPLE:-}/10"
    volumes: ['token:/token:ro', 'agent-10:/state']
    ports: ["127.0.0.1:8110:8000"]
  agent-11:
    <<: *service
    command: [agent]
    environment:
      <<: *agent
      PEEROPT_INDEX: "11"
      PEEROPT_URL: http://agent-11:8000
      PEEROPT_STATE_DIR: "/state/agents${PEEROPT_EXAMPLE:-}/11"
    volumes: ['token:/token:ro', 'agent-11:/state']
    ports: ["127.0.0.1:8111:8000"]
volumes:
  token: {}
  page: {}
  agent-0: {}
  agent-1: {}
  agent-2: {}
  agent-3: {}
  agent-4: {}
  agent-5: {}
  agent-6: {}
  agent-7: {}
  agent-8: {}
  agent-9: {}
  agent-10: {}
  agent-11: {}
