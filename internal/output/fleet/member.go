package fleet

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"
)

// A Member is a node, as its last heartbeat described it.
type Member struct {
	Node       string    `json:"node"`
	Up         bool      `json:"up"`
	Heard      time.Time `json:"heard"`
	Silence    float64   `json:"silence"` // seconds since then
	Enforce    bool      `json:"enforce"`
	FleetCount int       `json:"fleetcount"`
	IPv6Prefix int       `json:"ipv6prefix"`
	Policies   []string  `json:"policies"`
}

var enforceWords = map[bool]string{true: "enforce", false: "mirror"}

// memberValue is HEARD enforce|mirror FLEETCOUNT IPV6PREFIX POLICY,POLICY.
func memberValue(c *Settings, heard string) string {
	names := setupOf(c).policies
	return fmt.Sprint(heard, " ", enforceWords[c.Redis.Enforce], " ", c.Redis.FleetCount, " ", c.IPv6Prefix, " ", strings.Join(names, ","))
}

func parseMember(node, value string, c *clock) (Member, error) {
	malformed := fmt.Errorf("malformed heartbeat %.60q %.120q", node, value)
	words := strings.SplitN(value, " ", 6)
	if len(words) < 5 || !isWord(node) {
		return Member{}, malformed
	}
	heard, ok := c.parsePast(words[0])
	count, errCount := strconv.ParseUint(words[2], 10, 31)
	bits, errBits := strconv.ParseUint(words[3], 10, 8)
	names := strings.Split(words[4], ",")
	if !ok || errCount != nil || errBits != nil || slices.ContainsFunc(names, func(name string) bool { return !isWord(name) }) {
		return Member{}, malformed
	}
	silence := max(time.Since(heard), 0).Round(time.Millisecond)
	return Member{
		Node: node, Up: silence < maxSilence, Heard: heard.Round(time.Second), Silence: silence.Seconds(),
		Enforce: words[1] == enforceWords[true], FleetCount: int(count), IPv6Prefix: int(bits), Policies: names,
	}, nil
}

// members returns the nodes by name.
func (c *client) members(ctx context.Context, ignored onInvalid) ([]Member, error) {
	values, err := c.HGetAll(ctx, nodesKey).Result()
	members := []Member{}
	for node, value := range values {
		if m, err := parseMember(node, value, c.clock); err != nil {
			ignored.unlessUnknown(err)
		} else {
			members = append(members, m)
		}
	}
	slices.SortFunc(members, func(a, b Member) int { return strings.Compare(a.Node, b.Node) })
	return members, err
}

// forgetSilent removes the nodes whose lease has run out.
func (c *client) forgetSilent(ctx context.Context) error {
	members, err := c.members(ctx, nil)
	for _, m := range members {
		if err == nil && m.Silence > lease.Seconds() {
			err = c.HDel(ctx, nodesKey, m.Node).Err()
		}
	}
	return err
}
