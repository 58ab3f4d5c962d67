package geo

import (
	"fmt"
	"maps"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	mmdb "github.com/maxmind/mmdbwriter/mmdbtype"

	"autoban/tests/rig"
	"autoban/tests/standin"
)

func write(t testing.TB, layout standin.Layout, more ...standin.Network) File {
	return File(standin.WriteMMDB(t, filepath.Join(t.TempDir(), "test.mmdb"), layout, append(more,
		standin.Network{Prefix: "198.51.100.0/24", ASN: 64500, Country: "NL"},
		standin.Network{Prefix: "2001:db8::/32", ASN: 4200000000, Country: "SE"})...))
}

func TestLayouts(t *testing.T) {
	flatCountry := func(n standin.Network) mmdb.Map { return mmdb.Map{"country": mmdb.String(n.Country)} }
	for name, c := range map[string]struct {
		layout standin.Layout
		v4, v6 Place
	}{
		"GeoLite2 and DB-IP ASN":     {standin.GeoLite2ASN, Place{64500, ""}, Place{4200000000, ""}},
		"GeoLite2 and DB-IP Country": {standin.GeoLite2Country, Place{0, "NL"}, Place{0, "SE"}},
		"IPinfo Lite":                {standin.IPinfo, Place{64500, "NL"}, Place{4200000000, "SE"}},
		"older IPinfo":               {flatCountry, Place{0, "NL"}, Place{0, "SE"}},
	} {
		t.Run(name, func(t *testing.T) {
			file, walked := write(t, c.layout), map[string]Place{}
			rig.Check(t, file.Walk(func(net netip.Prefix, p Place) bool { walked[net.String()] = p; return true }))
			if want := map[string]Place{"198.51.100.0/24": c.v4, "2001:db8::/32": c.v6}; !maps.Equal(walked, want) {
				t.Errorf("walked %v, want %v", walked, want)
			}
			var addrs []netip.Addr
			for _, text := range []string{"198.51.100.7", "::ffff:198.51.100.7", "2001:db8::7", "203.0.113.7"} {
				addrs = append(addrs, netip.MustParseAddr(text))
			}
			if got, err := Locate([]File{file}, addrs); err != nil || !slices.Equal(got, []Place{c.v4, c.v4, c.v6, {}}) {
				t.Errorf("located %v, %v", got, err)
			}
		})
	}
}

func TestFilesCombine(t *testing.T) {
	files := []File{write(t, standin.GeoLite2ASN), write(t, standin.GeoLite2Country)}
	if got, err := Locate(files, []netip.Addr{netip.MustParseAddr("198.51.100.7")}); err != nil || got[0] != (Place{64500, "NL"}) {
		t.Errorf("located %v, %v", got, err)
	}
}

func TestUselessFiles(t *testing.T) {
	text := filepath.Join(t.TempDir(), "page.html")
	rig.Check(t, os.WriteFile(text, []byte("<html>Sign in</html>"), 0o600))
	other := write(t, func(standin.Network) mmdb.Map { return mmdb.Map{"is_vpn": mmdb.Bool(true)} })
	for file, want := range map[File]string{File(text): "invalid", File(text + "x"): "no such file", other: "neither AS numbers nor countries"} {
		if _, err := file.Sample(); err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), string(file)) {
			t.Errorf("%s: got %v, want %q", file, err, want)
		}
	}
}

func TestOverwrittenWhileRead(t *testing.T) {
	var many []standin.Network
	for i := range 250 {
		many = append(many, standin.Network{Prefix: fmt.Sprintf("203.0.113.%d/32", i), ASN: i + 1})
	}
	file := write(t, standin.GeoLite2ASN, many...)
	err := file.Walk(func(netip.Prefix, Place) bool { return os.Truncate(string(file), 0) == nil })
	if err == nil || !strings.Contains(err.Error(), "overwritten") {
		t.Fatalf("got %v", err)
	}
}
