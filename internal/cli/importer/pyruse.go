package importer

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"autoban/internal/base/addrlist"
	"autoban/internal/base/duration"
	"autoban/internal/core/bans"
	"autoban/internal/core/ladder"
	"autoban/internal/core/policies"
	"autoban/internal/output/enforce"
	"autoban/nftstate"
)

type pyruseBan struct {
	IP    string   `json:"IP"`
	Set   string   `json:"nfSet"`
	Until *float64 `json:"timestamp"` // 0 for never
}

func (o Options) readPyruse(content string) (*Batch, error) {
	if o.For != nil {
		return nil, bans.Mistakef("Pyruse's bans have their own times: leave out --for")
	}
	var entries []json.RawMessage
	if err := json.Unmarshal([]byte(content), &entries); err != nil {
		return nil, fmt.Errorf("not a whole ban file of Pyruse's, which is a JSON array: %w", err)
	}
	batch := &Batch{Format: Pyruse}
	for i, entry := range entries {
		var b pyruseBan
		err := json.Unmarshal(entry, &b)
		if err != nil || b.IP == "" || b.Until == nil {
			err = batch.skip(fmt.Sprint("entry ", i+1), errors.New("it needs an IP in quotes, and a number as its timestamp"))
		} else {
			err = batch.skip(b.IP, o.takeBan(batch, b))
		}
		if err != nil {
			return nil, err
		}
	}
	return batch, nil
}

func (o Options) takeBan(batch *Batch, b pyruseBan) error {
	nets, err := addrlist.Parse(b.IP)
	if err != nil {
		return err
	}
	length := ladder.Forever
	if *b.Until != 0 {
		seconds := *b.Until - float64(time.Now().UnixMilli())/1000
		if seconds < 0.001 {
			return errors.New("the ban has ended")
		}
		length = time.Duration(min(seconds, duration.Max.Seconds()/2)*1000) * time.Millisecond
	}
	jail := jailOf(o.policyFor(b.Set))
	if ruleset := o.Config.Ruleset(); len(nets) > 1 || nets[0].Bits() < ruleset.Source(jail, nets[0].Addr()).Bits() {
		return o.take(batch, nftstate.Set{Role: nftstate.Blacklist}, nets, &length)
	}
	return o.take(batch, jail, nets, &length)
}

// policyFor returns the policy that was asked for, else the first that has one of Pyruse's sets, else the default one.
func (o Options) policyFor(set string) *policies.Policy {
	if o.Policy != nil {
		return o.Policy
	}
	set = strings.Join(strings.Fields(set), " ")
	i := slices.IndexFunc(o.Config.Policies, func(p *policies.Policy) bool {
		return slices.ContainsFunc(o.Config.Actions(p).Targets(), func(t enforce.Target) bool { return t.Ban == "" && t.Set+t.IPSet == set })
	})
	return o.Config.Policies[max(i, 0)]
}
