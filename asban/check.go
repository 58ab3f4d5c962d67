package asban

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// CheckCount counts as Sync would, and says in a few words what it found.
func (b *Blocker) CheckCount(ctx context.Context) (string, error) {
	counts, err := b.count(ctx)
	return fmt.Sprintf("groups with failures: %d, over the limit: %d", len(counts), len(b.overLimit(counts))), err
}

// CheckPrefixes tries each file or server that prefixes would come from, and says what it found. It needs no table.
func (b *Blocker) CheckPrefixes(ctx context.Context) (string, error) {
	var found []string
	for _, file := range b.mmdb {
		if _, err := file.Sample(); err != nil {
			return "", err
		}
	}
	manual, err := b.store.manual()
	if err != nil {
		return "", err
	}
	named := slices.Concat(manual, b.config.Never)
	for _, k := range []kind{byAS, byCountry} {
		if k != b.config.Grouping.kind && !slices.ContainsFunc(named, func(g Group) bool { return g.kind() == k }) {
			continue
		}
		o, err := b.originOf(k)
		if err == nil && len(o.files) == 0 {
			const ripeNCC = 3333
			_, err = b.ripe.announced(ctx, ripeNCC)
			found = append(found, "RIPEstat at "+b.ripe.host()+" answers")
		}
		for _, file := range o.files {
			found = append(found, fmt.Sprintf("%s has %s", file, k))
		}
		if err != nil {
			return "", err
		}
	}
	if err := b.checkNever(); err != nil {
		return "", err
	} else if len(found) == 0 {
		return "networks of a fixed size need no list", nil
	}
	return strings.Join(found, "; "), nil
}

// CheckUserSets returns an error unless each of the user's sets is there and can hold networks.
func (b *Blocker) CheckUserSets() (err error) {
	for _, name := range b.config.UserSets {
		_, setErr := b.userSet(name)
		err = errors.Join(err, setErr)
	}
	return err
}
