package setup

import (
	"testing"

	"autoban/internal/base/engine"
)

func TestAContainersProgram(t *testing.T) {
	for c, want := range map[engine.Container]string{
		{Image: "lscr.io/linuxserver/openssh-server:latest", Command: "/init"}:        "sshd",
		{Image: "example.org:5000/shop", Command: "/docker-entrypoint.sh nginx -g x"}: "nginx",
		{Image: "php:8-apache", Command: "docker-php-entrypoint apache2-foreground"}:  "apache",
		{Image: "mlan/asterisk@sha256:0a"}:                                            "asterisk",
		{Image: "apache/kafka", Command: "/etc/kafka/run"}:                            "",
		{Image: "nginx/nginx-prometheus-exporter"}:                                    "",
		{Image: "alpine", Command: "tail -f /var/log/nginx"}:                          "",
	} {
		if got := programOf(c); got != want {
			t.Errorf("%+v runs %q, want %q", c, got, want)
		}
	}
}

func TestAnOfferTakesNoOtherSectionsName(t *testing.T) {
	d := Draft{Text: "[log.nginx]\n[log.nginx-2]\n"}
	if got := d.freeSection("NGINX"); got != "[log.nginx-3]" {
		t.Errorf("got %s", got)
	}
}
