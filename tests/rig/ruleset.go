package rig

import "encoding/json"

// Sets asks nft for all sets at once. It names them as in "ip autoban jail", and their members as Set does.
func (h *Host) Sets() map[string]map[string]Member {
	h.t.Helper()
	var listing struct {
		Nftables []struct {
			Set *struct {
				Family, Table, Name string
				Elem                []nftElement
			}
		}
	}
	Check(h.t, json.Unmarshal([]byte(h.Must("nft", "--json", "list", "ruleset")), &listing))
	sets := map[string]map[string]Member{}
	for _, object := range listing.Nftables {
		if set := object.Set; set != nil {
			members := map[string]Member{}
			for _, e := range set.Elem {
				members[e.key] = e.Member
			}
			sets[set.Family+" "+set.Table+" "+set.Name] = members
		}
	}
	return sets
}
