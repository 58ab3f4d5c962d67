package modules

import (
	"cmp"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"net/url"
	"strings"
	"time"

	"autoban/asban"
	"autoban/internal/base/stored"
	"autoban/internal/config"
	"autoban/internal/core/bans"
	"autoban/internal/core/spared"
	"autoban/internal/daemon"
	"autoban/internal/output/elastic"
	"autoban/internal/output/fleet"
	"autoban/internal/output/groups"
	"autoban/nftstate"
)

// ASBan is the [asban] section, or netban's [net].
type ASBan struct {
	asban.Config
	Interval, RetryInterval time.Duration

	Cluster   *elastic.Cluster // nil if the sets are counted
	Query     elastic.Query
	ShipIndex string
}

func (c *Config) readASBan(s *config.Section) { c.readGroups(s, false) }

// readNetbanNet differs in that netban knows nothing but Elasticsearch.
func (c *Config) readNetbanNet(s *config.Section) {
	if c.ASBan != nil {
		s.FailWhole("[net] is netban's name for [asban]: keep one of them")
	}
	c.readGroups(s, true)
}

func (c *Config) readGroups(s *config.Section, alwaysElastic bool) {
	a := &ASBan{Config: asban.Config{Limit: 10, Buckets: 10}, Interval: time.Hour, RetryInterval: 10 * time.Minute}
	faults := s.Faults()
	config.Get(s, "limit", &a.Limit, config.Between(0, config.Unbounded))
	config.Get(s, "buckets", &a.Buckets, config.Between(0, 10000))
	config.Get(s, "interval", &a.Interval, config.Time)
	config.Get(s, "retry-interval", &a.RetryInterval, config.Time)
	config.GetAll(s, "never", config.Plain, &a.Never, config.List(asban.ParseGroup))
	config.GetAll(s, "mmdb", config.Plain, &a.MMDB, config.CommaList(s.Path))
	config.GetAs(s, "prefix-url", config.Verbatim, &a.PrefixURL, config.Text)
	config.GetAll(s, "set-name", config.Plain, &a.UserSets, config.CommaList(nftstate.ParseUserSetName))
	config.Get(s, "ship-index", &a.ShipIndex, elastic.ParseStream)

	cluster := readCluster(s)
	a.Query = elastic.Query{
		Index: cmp.Or(a.ShipIndex, "syslog-*"), Cardinality: "source.ip",
		FilterField: "event.outcome", FilterTerm: "failure", Distance: "7d",
	}
	config.Get(s, "elastic-index", &a.Query.Index, config.Filled)
	config.Get(s, "aggregate", &a.Query.Aggregate, config.Filled)
	config.Get(s, "cardinality", &a.Query.Cardinality, config.Filled)
	config.Get(s, "filter-field", &a.Query.FilterField, config.Filled)
	config.Get(s, "filter-term", &a.Query.FilterTerm, config.Filled)
	config.Get(s, "distance", &a.Query.Distance, elastic.ParseDistance)
	if alwaysElastic || s.HasPrefixed("elastic", "filter", "ship", "aggregate", "cardinality") {
		a.Cluster, a.Count = &cluster, a.count
	}

	// Where nothing can tell a source's AS, a fixed size is what is left.
	group := "/24"
	if len(a.MMDB) > 0 || a.Cluster != nil && (a.Query.Index != a.ShipIndex || a.Query.Aggregate != "") {
		group = "asn"
	}
	a.Grouping, _ = asban.ParseGrouping(group)
	config.Get(s, "group", &a.Grouping, asban.ParseGrouping)
	switch a.Grouping.String() {
	case "asn":
		a.Query.Aggregate = cmp.Or(a.Query.Aggregate, "source.as.number")
	case "country":
		a.Query.Aggregate = cmp.Or(a.Query.Aggregate, "source.geo.country_iso_code")
	default:
		a.Query.Aggregate = a.Query.Cardinality
	}
	if err := a.Validate(); err != nil && s.Faults() == faults {
		s.FailWhole("[%s] %v", s, err)
	}
	c.ASBan, c.modules = a, append(c.modules, a)
	c.Settings.ASBan, c.ASBanDrops = true, len(a.UserSets) == 0
	c.Detailed = a.ShipIndex != "" // Each failure is shipped with its own account.
}

func readCluster(s *config.Section) elastic.Cluster {
	cluster, scheme := elastic.Cluster{}, "http"
	var ca config.PEM
	config.Get(s, "elastic-ca", &ca, s.Certificates)
	cluster.RootCAs = ca.Pool()
	if cluster.RootCAs != nil {
		scheme = "https"
	}
	parseNode := func(text string) (*url.URL, error) { return elastic.ParseNode(text, scheme) }
	config.GetAll(s, "elastic-host", config.Plain, &cluster.Nodes, config.List(parseNode))
	if len(cluster.Nodes) == 0 {
		cluster.Nodes = []*url.URL{{Scheme: scheme, Host: "127.0.0.1:9200"}}
	}
	config.Get(s, "elastic-timeout", &cluster.Timeout, config.Time)
	config.Get(s, "elastic-user", &cluster.User, config.Text)
	s.Secret("elastic-password", &cluster.Password)
	s.Secret("elastic-api-key", &cluster.APIKey)
	if strings.Contains(cluster.APIKey, ":") { // Beats and Logstash write id:key.
		cluster.APIKey = base64.StdEncoding.EncodeToString([]byte(cluster.APIKey))
	}
	if (cluster.User == "") != (cluster.Password == "") {
		s.Fail("elastic-user", "it and elastic-password go together")
	}
	return cluster
}

func (a *ASBan) count(ctx context.Context) (map[string]int, error) {
	client, err := elastic.New(*a.Cluster)
	if err != nil {
		return nil, err
	}
	defer client.Close()
	counts, err := client.Count(ctx, a.Query)
	if errors.Is(err, elastic.ErrNoIndex) && a.Query.Index == a.ShipIndex {
		err = fmt.Errorf("%w to %s in %s", groups.ErrNothingShipped, a.ShipIndex, client)
	}
	return counts, err
}

// A Changer makes changes to the sets, as a bans.Service does.
type Changer func(context.Context, bans.Change) (bans.Result, error)

// NewBlocker returns the one that a configuration with an [asban] section calls for. One that only reads needs no Changer.
func (c *Config) NewBlocker(table *nftstate.Table, change Changer, log *slog.Logger) (*asban.Blocker, error) {
	settings := c.ASBan.Config
	settings.Dir, settings.Log = c.Beside(stored.ASBan), log
	settings.Intact = c.intact
	sparedOf := func(kinds spared.Kind) []netip.Prefix {
		never, _ := spared.Read(c.Spared()) // An error is about the host's own addresses, which asban reads itself.
		return never.Now().Networks(kinds)
	}
	settings.Spared = func() []netip.Prefix { return sparedOf(spared.FromManualGroups) }
	settings.SparedUnlessManual = func() []netip.Prefix { return sparedOf(spared.FromBans) }
	settings.Claim = func(ctx context.Context, comment string, nets []netip.Prefix) error {
		_, err := change(ctx, bans.Change{Op: bans.Claim, Nets: nets, Note: comment})
		return err
	}
	if c.Redis != nil {
		settings.Fleet = func(ctx context.Context) ([]netip.Prefix, error) { return fleet.Sources(ctx, c.Redis) }
	}
	return asban.New(table, settings)
}

// groups needs an [asban] section.
func (c *Config) groups(change Changer, log *slog.Logger) groups.Keeper {
	newBlocker := func(table *nftstate.Table, log *slog.Logger) (*asban.Blocker, error) {
		return c.NewBlocker(table, change, log)
	}
	return groups.Keeper{Ruleset: c.Ruleset(), NewBlocker: newBlocker, Log: log}
}

func (a *ASBan) tasks(c *Config, p *process) ([]daemon.Task, error) {
	log := p.Log.With("part", "asban")
	tasks := []daemon.Task{{Name: "asban", Acts: true, Run: func(ctx context.Context, w daemon.Wiring) error {
		c.groups(p.Bans.Apply, log).KeepBlocking(ctx, a.Interval, a.RetryInterval, p.Judge.Spared, w.Health)
		return nil
	}}, {Name: "asban openings", Wants: groups.OpenOutcomes, Acts: true, Run: func(ctx context.Context, w daemon.Wiring) error {
		c.groups(p.Bans.Apply, log).KeepOpen(ctx, w.Feed)
		return nil
	}}}
	if a.ShipIndex == "" {
		return tasks, nil
	}
	ship := func(ctx context.Context, from daemon.Wiring) error {
		return elastic.Ship(ctx, *a.Cluster, a.ShipIndex, a.MMDB, from.Feed, p.Log)
	}
	return append(tasks, daemon.Task{Name: "elasticsearch", Wants: elastic.Outcomes, Acts: true, Run: ship}), nil
}

// mirror makes the user's sets hold what set-name calls for, which is nothing once [asban] is gone.
func mirror(c *Config, log *slog.Logger) error {
	if c.ASBan != nil {
		return c.groups(nil, log).With((*asban.Blocker).Mirror)
	}
	return c.WithTable(func(table *nftstate.Table) error { return asban.ReleaseUserSets(table, c.Beside(stored.ASBan)) })
}

// mirrorTask is part of every configuration, since an earlier one may have filled sets.
func mirrorTask(c *Config, log *slog.Logger) daemon.Task {
	log = log.With("part", "asban")
	return daemon.Task{Name: "asban set-name", Acts: true, Run: func(ctx context.Context, _ daemon.Wiring) error {
		if c.ASBan == nil || len(c.ASBan.UserSets) == 0 {
			return mirror(c, log)
		}
		return c.groups(nil, log).KeepMirroring(ctx, c.ASBan.UserSets)
	}}
}

func (a *ASBan) probes(c *Config) []Probe {
	const patience = 10 * time.Second // Counting a week's failures takes a while.
	quiet, counted, countTime := slog.New(slog.DiscardHandler), "sources in the sets", patience
	if a.Cluster != nil {
		counted, countTime = "Elasticsearch "+a.Query.Index, cmp.Or(a.Cluster.Timeout, patience)
	}
	probes := []Probe{
		{"asban " + counted, func(ctx context.Context) (found string, err error) {
			ctx, cancel := context.WithTimeout(ctx, countTime)
			defer cancel()
			err = c.groups(nil, quiet).With(func(b *asban.Blocker) error { found, err = b.CheckCount(ctx); return err })
			if errors.Is(err, nftstate.ErrPermission) && a.Count != nil {
				_, err = a.Count(ctx)
				found = "it answers"
			}
			if errors.Is(err, groups.ErrNothingShipped) {
				return err.Error(), nil
			}
			return found, err
		}},
		{"asban prefixes", func(ctx context.Context) (string, error) {
			ctx, cancel := context.WithTimeout(ctx, patience)
			defer cancel()
			b, err := c.NewBlocker(nil, nil, quiet)
			if err != nil {
				return "", err
			}
			return b.CheckPrefixes(ctx)
		}},
	}
	if len(a.UserSets) > 0 {
		probes = append(probes, Probe{"asban set-name", func(context.Context) (string, error) {
			return fmt.Sprint(a.UserSets, " can hold networks"), c.groups(nil, quiet).With((*asban.Blocker).CheckUserSets)
		}})
	}
	return probes
}
