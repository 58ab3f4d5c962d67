package fleet_test

import (
	"fmt"
	"testing"

	"autoban/tests/rig"
)

func TestIPv4ClientsInIPv6AreSharedInAFormThatEarlierReleasesSkip(t *testing.T) {
	t.Parallel()
	const client, ordered, key = "64:ff9b::cb00:7109", "64:ff9b::cb00:710a", "autoban:1:source:"
	redis, _ := rig.NewFleet(t)
	now := redis.Now()
	record := fmt.Sprint(now, " ", now+600000, " 10 ami InvalidPassword 64:ff9b::101:101")
	redis.Query("hset", key+"64:ff9b::/64", "old:jail", record, "a:jail", record) // The second is from before a's upgrade.
	a, b := redis.Join("a"), redis.Join("b", rig.Enforcing)
	rig.Equal(t, redis.Query("hkeys", key+"64:ff9b::/64"), "old:jail")

	a.Fail(client, 10)
	b.Await("jail", client)
	redis.AwaitRecord(client, "a:client-jail", 10)
	rig.Lacks(t, redis.Query("hkeys", key+client), "a:jail", "a:parole", "a:watch")

	a.RunLine("add --fleet jail = " + ordered)
	b.Await("jail", ordered)
	rig.Contains(t, redis.Query("xrange", "autoban:1:orders", "-", "+"), "client-add")
	rig.Equal(t, redis.Query("xlen", "autoban:1:orders"), "1")
	b.Holds("jail", client, ordered)
	b.Process.AwaitLog("stands for many IPv4 clients")
}
