package hostname

import (
	"net/netip"
	"path/filepath"
	"testing"
)

func TestSaveForgetsNamesThatAreNoLongerWanted(t *testing.T) {
	c, err := OpenCache(filepath.Join(t.TempDir(), "names"))
	if err != nil {
		t.Fatal(err)
	}
	kept, removed := Name{Host: "kept.example"}, Name{Host: "removed.example"}
	for _, name := range []Name{kept, removed} {
		c.Put(Answer{Name: name, Addrs: []netip.Addr{netip.MustParseAddr("203.0.113.4")}})
	}
	if err := c.Save([]Name{kept}); err != nil {
		t.Fatal(err)
	}
	if len(c.Addrs(kept)) != 1 || len(c.Addrs(removed)) != 0 {
		t.Errorf("the wanted name has %v, and the other has %v", c.Addrs(kept), c.Addrs(removed))
	}
}
