package hostname

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"testing"
)

func TestCacheOfVersion1Opens(t *testing.T) {
	c, err := OpenCache("testdata/version1.names")
	got := fmt.Sprint(c.Addrs(New("Office.example", "")), c.Addrs(New("office.example", SIP)))
	if want := "[192.0.2.1 2001:db8::1] [192.0.2.2]"; err != nil || got != want {
		t.Errorf("got %s, %v; want %s", got, err, want)
	}
}

func TestDamagedCacheIsReplacedButNotANewerOne(t *testing.T) {
	for content, replaced := range map[string]bool{`{"vers`: true, `{"version":2,"names":7}`: false} {
		path, name := filepath.Join(t.TempDir(), "names"), New("office.example", "")
		if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
		c, err := OpenCache(path)
		if err == nil {
			t.Errorf("%s opens with no error", content)
		}
		c.Put(Answer{Name: name, Addrs: []netip.Addr{netip.MustParseAddr("192.0.2.1")}})
		if err := c.Save([]Name{name}); err != nil {
			t.Fatal(err)
		}
		if again, _ := OpenCache(path); (len(again.Addrs(name)) == 1) != replaced {
			t.Errorf("%s: the saved addresses are %v", content, again.Addrs(name))
		}
	}
}
