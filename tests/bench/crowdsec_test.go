package bench_test

import (
	"os/exec"
	"strings"
	"testing"

	"autoban/tests/rig"
)

// crowdsecFiles has no online_client, so CrowdSec calls nobody. Its bouncer polls a hundred times as often as by default.
var crowdsecFiles = map[string]string{
	"config.yaml": `
common: {log_media: stdout, log_level: info}
config_paths: {config_dir: DIR, data_dir: DIR, hub_dir: DIR/hub, index_path: DIR/hub/.index.json, simulation_path: DIR/simulation.yaml}
crowdsec_service: {acquisition_path: DIR/acquis.yaml}
db_config: {type: sqlite, db_path: DIR/crowdsec.db, use_wal: true}
api:
  client: {credentials_path: DIR/credentials.yaml}
  server: {listen_uri: "127.0.0.1:8080", profiles_path: DIR/profiles.yaml}
`,
	"hub/.index.json": `{"parsers": {}, "scenarios": {}, "postoverflows": {}, "collections": {}}`,
	"simulation.yaml": "simulation: false",
	"acquis.yaml":     "{filenames: [DIR/auth.log], labels: {type: syslog}}",
	"profiles.yaml":   "{name: ban, filters: [Alert.Remediation == true], decisions: [{type: ban, duration: 20m}]}",
	"scenarios/ten.yaml": `{type: leaky, name: bench/ten, description: ten failures, groupby: evt.Meta.source_ip,
  filter: "evt.Meta.log_type == 'ssh_failed-auth'", capacity: 9, leakspeed: 20m, labels: {remediation: true}}`,
	"bouncer.yaml": `{mode: nftables, update_frequency: 100ms, log_mode: file, log_dir: DIR, api_url: "http://127.0.0.1:8080/", api_key: bench,
  blacklists_ipv4: banned, pid_dir: DIR, nftables: {ipv4: {enabled: true, table: crowdsec, chain: crowdsec}, ipv6: {enabled: false}}}`,
}

// crowdsec runs the parsers for syslog and sshd that come with Debian's package.
func crowdsec(b *testing.B) *contender {
	c, _ := logReader(b)
	for name, content := range crowdsecFiles {
		c.WriteFile(name, strings.ReplaceAll(content, "DIR", c.Dir))
	}
	c.startQuietly(exec.Command("sh", "-ec", `
		cd "$1"; PATH=$0/usr/bin:$PATH
		cp -r "$0/etc/crowdsec/patterns" .
		mkdir -p parsers/s00-raw parsers/s01-parse
		cp "$0"/usr/share/crowdsec/hub/parsers/s00-raw/crowdsecurity/syslog-logs.yaml parsers/s00-raw
		cp "$0"/usr/share/crowdsec/hub/parsers/s01-parse/crowdsecurity/sshd-logs.yaml parsers/s01-parse
		cscli -c config.yaml machines add bench --auto
		cscli -c config.yaml bouncers add bench --key bench
		{ until cscli -c config.yaml lapi status; do sleep 1; done; exec crowdsec-firewall-bouncer -c bouncer.yaml; } &
		exec crowdsec -c config.yaml`, rig.Made(b, "crowdsec"), c.Dir))
	c.warmUp(b, "banned")
	c.mayMiss = true // Now and then a ban does not reach the kernel.
	return c
}
