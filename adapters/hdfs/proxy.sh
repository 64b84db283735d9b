#!/bin/bash
# Prints Maven settings for the proxy in the environment, which Maven itself does not read.
set -eu

tag() { echo "<$1><![CDATA[$2]]></$1>"; }
decoded() { printf '%b' "${1//%/\\x}"; }

proxy=${https_proxy:-}
proxy=${proxy#*://}
proxy=${proxy%%/*}
address=${proxy##*@}

echo '<settings>'
if [ -n "$proxy" ]; then
  echo '<proxies><proxy><protocol>https</protocol>'
  [[ $address =~ :[0-9]+$ ]] || address+=:80
  tag host "${address%:*}"
  tag port "${address##*:}"
  if [[ $proxy == *:*@* ]]; then
    account=${proxy%@*}
    tag username "$(decoded "${account%%:*}")"
    tag password "$(decoded "${account#*:}")"
  fi
  # An entry stands for a domain and all under it.
  tag nonProxyHosts "$(sed -E 's/ //g; s/(^|,)[*.]*([^,]+)/\1\2,*.\2/g; s/,/|/g' <<<"${no_proxy:-}")"
  echo '</proxy></proxies>'
fi
echo '</settings>'
