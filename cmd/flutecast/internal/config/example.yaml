# Configuration for `flutecast serve --config FILE`. Every key is optional.
# To use one, remove the # before it and before its section's name.
#
# A secret is the text itself, {file: PATH} or {env: NAME}.
# A relative path starts at this file's folder.
version: 1

# Flags of the same names outrank these four.
#data: /var/lib/flutecast
#listen: 127.0.0.1:8080      # any other address needs a credential
#iface: eth0                 # without it, multicast stays on loopback
#base-url: https://bmsc.example.org:8443   # by default, taken from listen and iface

# Servers that share a PostgreSQL database and a bucket stand by for each other,
# and data is then only a cache. Set both keys or neither; flags outrank them.
#database: postgres://flutecast:PASSWORD@db.example.org/flutecast   # a secret
#storage: s3://flutecast/site-1
#s3:                         # by default, from the AWS_* variables
#  endpoint: https://s3.example.org
#  region: eu-west-1
#  access-key: ACCESS-KEY    # a secret
#  secret-key: SECRET-KEY    # a secret

#tls:
#  certificate: /etc/flutecast/server.pem
#  key: /etc/flutecast/server.key
#  client-ca: /etc/flutecast/clients.pem   # signs the certificates named below

# Once there is any credential, an MCData user's included, every control API
# asks for one. Make a token with: openssl rand -hex 32

# The operator sees and changes everything, and reads the metrics.
#operator:
#  token: {env: FLUTECAST_OPERATOR_TOKEN}
#  certificate: operator.example.org       # a common, DNS or URI name

# A provider sees and changes only its own xMB services.
#providers:
#  - name: maps
#    token: {env: MAPS_TOKEN}
#  - name: dispatch
#    certificate: dispatch.example.org

# Where pulls, manifests and webhooks may go. With no list: anywhere but
# link-local addresses, and loopback only if the server listens there.
#outbound:
#  allow: [files.example.org, "*.cdn.example.org:443", 10.20.0.0/16]
#  ca: /etc/flutecast/origins.pem          # trusted beside the system's

# The values from here on are the defaults, unless marked as examples.
#http:
#  max-connections: 20000
#  stall-timeout: 30s        # for a reply that is not read; for a body, 30s at most
#  stop-timeout: 10s         # how long requests may finish after a signal

#bmsc:
#  group-pool: 239.193.0.0/16              # each session gets a group from it
#  port: 4001
#  announcement-group: 239.192.70.68:4001  # the service announcement channel
#  plmn: 001-01              # MCC and MNC in each TMGI
#  tunnel: 192.0.2.7:5000    # example: send all multicast inside UDP to a gateway
#  session-tunnels: [192.0.2.0/28]         # example: the hosts that x-delivery.tunnel may name
#  ttl: 1
#  dscp: 0
#  mtu: 1500
#  no-offload: false         # true sends without UDP segmentation offload
#  link-rate: 1G             # bits a second on the wire, for all sessions; or max
#  session-rate: 100M        # for a session with no max-ingest-bitrate; or max
#  expect-loss: 5%           # the loss that FEC makes up for
#  repair-backoff: 1s        # receivers spread their requests over this time
#  signing-key: {file: /etc/flutecast/sign.key}   # example: from flutecast keygen
#  spool-quota: 16GiB
#  max-file-size: 16GiB      # the quota, unless set
#  retention: 24h            # how long a sent file stays for repair, if there is room
#  max-sessions: 4096        # for each provider; also its services
#  max-history: 10000        # example: notifications kept for a provider, and reports for a session
#  mb2:                      # off unless given; the first four keys are examples
#    listen: 0.0.0.0:3868    # for Diameter
#    realm: example.org
#    peers:                  # with the addresses that their connections and packets come from
#      - host: mcx.example.org
#        addresses: [10.20.0.5, 10.21.0.0/24]
#    agents:                 # Diameter agents that relay for those peers
#      - host: dra.example.org
#        addresses: [10.20.0.2]
#    host: bmsc.example.org  # bmsc. and the realm, unless set
#    address: 10.20.0.1      # example: for bearers' packets; by default the one that was asked
#    ports: 25000-25999      # each bearer has one, for UDP
#    max-tmgis: 256          # for each peer
#    tmgi-lifetime: 1h
#    heartbeat: 30s          # a peer that is silent four times as long loses its bearers

# The MCData layer runs once it has a user. An id and a token are enough for a
# user, and an id and members for a group. The four lists are examples.
#mcdata:
#  users:
#    - id: sip:unit1@example.org
#      token: {env: UNIT1_TOKEN}
#      supervisor: true      # reads its groups' history, cancels their emergencies
#      emergency-alert: true # each emergency request to a group also raises an alert
#    - id: sip:unit2@example.org
#      token: {env: UNIT2_TOKEN}
#      deny: [emergency]     # or send-files, receive-files, send-messages, receive-messages
#      max-receive-size: 100MiB
#  groups:
#    - id: sip:fire@example.org
#      members: [sip:unit1@example.org, sip:unit2@example.org]
#      senders: [sip:unit1@example.org]    # all members, unless set
#      max-file-size: 1GiB
#      max-mandatory-size: 10MiB
#      pre-established: true # keep one MBMS session up, in place of one a file
#      areas: [north]
#  aliases:
#    - id: sip:commander@example.org
#      users: [sip:unit1@example.org]
#  partners:
#    - domain: partner.example.org
#      url: https://mcdata.partner.example.org
#      send-token: {env: TO_PARTNER_TOKEN}
#      accept-token: {env: FROM_PARTNER_TOKEN}
#
#  quota: 10GiB              # of the storage pool
#  max-file-size: 4GiB       # where a group sets none
#  max-mandatory-size: 50MiB # example: no limit unless set
#  max-payload-size: 1000    # short data on the signalling plane
#  expiry: 24h               # of files and undelivered requests
#  history: 30d              # how long reports are kept
#  aggregation: 5s           # the longest that a report waits for others
#
#  upload-rate: 100M         # example: the capacity that uploads share
#  reserved-rate: 50M        # for one upload with QoS; half of that, unless set
#  reservation-time: 10m
#  download-rate: max
#  policy:                   # the operator's policy system, for uploads with QoS
#    rx: aaa://pcrf.example.org:3868       # example: a PCRF, or a Diameter agent
#    realm: example.org                    # example: the PCRF's
#    origin-host: mcdata.example.org       # mcdata. and origin-realm, unless set
#    origin-realm: example.org             # realm, unless set
#    n5:                     # in place of those four, a PCF: https://pcf.example.org
#    certificate:            # if the PCF asks for one: /etc/flutecast/client.pem
#    key:
#    dnn: mcdata             # example: the devices' data network or APN
#    priority: 1             # up to 15, the highest
#    emergency-priority: 15
#    timeout: 5s             # how long an ordinary upload waits for the answer
#    watchdog: 30s           # the silence after which the connection is tested
#
#  media-listen: 0.0.0.0:2855 # example: MSRP takes a free port beside listen, unless set
#  max-media-calls: 256      # transfers and sessions on the media plane at once
#
#  flow: push                # or pull, or direct: how a file reaches the BM-SC
#  clear: false              # true multicasts unencrypted, as direct always does
#  min-receivers: 2          # that hear multicast, for --via auto to use it
#  mbms-rate: 20M            # example: the BM-SC's session rate unless set
#  expect-loss: 5%           # example: the BM-SC's unless set
#  bmsc:                     # example: another BM-SC in place of this server's
#    url: https://bmsc.example.org:8443
#    token: {env: BMSC_TOKEN}
#    certificate: /etc/flutecast/client.pem
#    key: /etc/flutecast/client.key
