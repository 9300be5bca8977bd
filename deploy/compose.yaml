# A broker and one volunteer. In this folder:
#
#   docker compose up -d broker
#   VOLUNTEER_TICKET=$(docker compose exec -T broker broker invite) docker compose up -d volunteer
#
# `broker invite` waits for the broker to start. `docker compose exec broker broker dashboard` prints a link.
#
# For volunteers and submitters on other machines, set BROKER_ADDRESS to this machine's name first.
#
# Docker forbids the namespaces that bubblewrap needs, so the sandbox is Landlock: Linux 6.12 or later.
# On an older kernel set SANDBOX=false. The container is then the only wall, and tasks can read the
# volunteer's key.

x-common: &common
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  init: true
  # Unlike on-failure, this also brings them back after a reboot.
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  stop_grace_period: 30s

services:
  broker:
    <<: *common
    environment:
      BROKER_ADDRESS: ${BROKER_ADDRESS:-broker}
      BROKER_SANDBOX: ${SANDBOX:-true}
    ports:
      - "8470:8470" # submitters
      - "8471:8471" # volunteers
    volumes:
      - broker:/state

  volunteer:
    <<: *common
    command: [volunteer, join]
    environment:
      VOLUNTEER_TICKET: ${VOLUNTEER_TICKET:-}
      VOLUNTEER_NAME: container
      VOLUNTEER_SANDBOX: ${SANDBOX:-true}
    # The volunteer offers no more than these.
    cpus: 2
    mem_limit: 4g
    volumes:
      - volunteer:/state

volumes:
  broker:
  volunteer:
