#!/bin/sh
# Starts the first set of services, in the VM. Each keeps Debian's settings for how it stores data.
set -eu
here=$(dirname "$0")

sed -i 's/scram-sha-256$/trust/' /etc/postgresql/*/main/pg_hba.conf
systemctl reload 'postgresql@*'
until psql -qU postgres -h localhost -c \
  'create table readings(id serial primary key, at timestamptz default now(), value real)'; do
  sleep 1
done

echo '* * * * * root cat /proc/uptime >>/var/log/uptime.log' >/etc/cron.d/uptime
touch /var/log/uptime.log

# The container adds a line to its volume every 5 s, and one to its own log every minute.
tar -cC /usr bin/busybox | docker import - busybox
# shellcheck disable=SC2016 # the container's shell expands it
docker run --detach --name thermostat --restart unless-stopped --network none --volume thermostat:/data \
  busybox /bin/busybox sh -c '/bin/busybox --install -s /bin; trap exit TERM; n=0
    while :; do
      echo "$n $RANDOM" >>/data/history; [ $((n % 12)) != 0 ] || echo "reading $n"
      n=$((n + 1)); sleep 5
    done'

cat >/etc/systemd/system/logger.service <<END
[Service]
ExecStart=/usr/bin/python3 $here/logger.py
StateDirectory=logger
[Install]
WantedBy=multi-user.target
END
systemctl -q enable --now logger
