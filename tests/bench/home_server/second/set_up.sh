#!/bin/sh
# Starts the second set of services, in the VM. Each keeps Debian's settings for how it stores data.
set -eu

mariadb -e 'create database home;
  create table home.readings(id serial primary key, at timestamp default now(), value real)'
until curl -fsS localhost:8086/query --data-urlencode 'q=create database home'; do sleep 1; done
until curl -fsS localhost:9090/-/ready; do sleep 1; done
touch /var/mail/root
