#!/bin/sh
# The NameNode asks for the racks of addresses. Each line of the table is a host and its rack.
for address; do
  found=/default-rack
  while read -r host rack; do
    [ "$(getent hosts "$host" | cut -d' ' -f1)" != "$address" ] || found=$rack
  done </etc/themis-hdfs/racks
  echo "$found"
done
