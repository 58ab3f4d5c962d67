#!/bin/sh
# Sets and rules for a host whose firewall is iptables. It is safe to run again. In autoban.conf:
#
#   [autoban]
#   ipset4 = banned4
#   ipset6 = banned6
set -e

# "timeout 0" lets each entry have its own. maxelem is above autoban's maxjailed.
# "comment" lets autoban mark its entries, and so remove those that an old dump brings back.
# A set that is there already keeps its options.
create() {
	ipset list -name | grep -qx "$1" ||
		ipset create "$1" "$2" family "$3" timeout 0 maxelem 131072 comment
}
create banned4 hash:ip inet
create banned6 hash:net inet6

drop() {
	"$1" -w -C INPUT -m set --match-set "$2" src -j DROP 2>/dev/null ||
		"$1" -w -I INPUT -m set --match-set "$2" src -j DROP
}
drop iptables banned4
drop ip6tables banned6
