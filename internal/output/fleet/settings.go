package fleet

import (
	"crypto/tls"
	"fmt"

	"autoban/internal/core/policies"
)

// Settings are a node's policies, and where it meets the others.
type Settings struct {
	*policies.Settings
	Redis *Redis
}

// Redis says how to reach Redis, and what this node does there.
type Redis struct {
	Network            string   // "tcp" or "unix"
	Servers            []string // the URL's first
	DB                 int
	Username, Password string
	TLS                *tls.Config

	Cluster                            bool
	Sentinel                           string // the master's name, if the servers are Sentinels
	SentinelUsername, SentinelPassword string

	Node       string
	Enforce    bool
	FleetCount int // 0 for off
}

// String says where Redis is, and holds no secret.
func (r *Redis) String() string {
	if r.DB == 0 {
		return r.Servers[0]
	}
	return fmt.Sprintf("%s db %d", r.Servers[0], r.DB)
}
