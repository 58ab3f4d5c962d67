package nftstate

import (
	"encoding/binary"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/google/nftables/xt"
)

// This file reads what other tables do to packets before or after autoban's rules see them.
// What the kernel lacks, or the library cannot decode, counts as absent.

// Flowtables names the flowtables of all tables. A flow that is offloaded to one skips every later hook.
func Flowtables() (names []string, err error) {
	err = withConn(func(conn *nftables.Conn) error {
		tables, err := conn.ListTables()
		for _, table := range tables {
			flowtables, _ := conn.ListFlowtables(table)
			for _, f := range flowtables {
				names = append(names, f.Name+" of table "+table.Name)
			}
		}
		return err
	})
	return names, err
}

// OtherTables names the tables that autoban has made under another name, and that have their rules.
func (t *Table) OtherTables() (names []string, err error) {
	err = withConn(func(conn *nftables.Conn) error {
		chains, err := conn.ListChainsOfTableFamily(nftables.TableFamilyIPv4)
		for _, c := range chains {
			if c.Name != mainChain || c.Table.Name == t.ruleset.Table {
				continue
			}
			if installed, _ := t.With(Ruleset{Table: c.Table.Name}).Installed(); installed {
				names = append(names, c.Table.Name)
			}
		}
		return err
	})
	return names, err
}

// A Redirection is a rule that changes the destination port, as one that publishes a container's port does.
type Redirection struct{ From, To Port }

// Redirections returns those that nft or iptables-nft has written for single ports.
func Redirections() (found []Redirection, err error) {
	err = withConn(func(conn *nftables.Conn) error {
		chains, err := conn.ListChains()
		translates := map[nftables.Table]bool{}
		for _, c := range chains {
			translates[*c.Table] = translates[*c.Table] || c.Type == nftables.ChainTypeNAT
		}
		for _, c := range chains {
			if !translates[*c.Table] {
				continue
			}
			rules, _ := conn.GetRules(c.Table, c)
			for _, rule := range rules {
				r := redirectionOf(rule)
				if r.From.Number != 0 && r.To.Number != 0 && r.From != r.To && !slices.Contains(found, r) {
					found = append(found, r)
				}
			}
		}
		return err
	})
	return found, err
}

// redirectionOf leaves a port's number zero if the rule does not give it.
func redirectionOf(rule *nftables.Rule) Redirection {
	var from Port
	var to uint16
	var previous expr.Any
	registers := map[uint32]uint16{}
	for _, e := range rule.Exprs {
		switch e := e.(type) {
		case *expr.Cmp:
			from.learn(previous, e)
		case *expr.Match:
			switch info := e.Info.(type) {
			case *xt.Tcp:
				from = Port{TCP, info.DstPorts[0]}
			case *xt.Udp:
				from = Port{UDP, info.DstPorts[0]}
			}
		case *expr.Immediate:
			if len(e.Data) == 2 {
				registers[e.Register] = binary.BigEndian.Uint16(e.Data)
			}
		case *expr.NAT:
			if e.Type == expr.NATTypeDestNAT {
				to = registers[e.RegProtoMin]
			}
		case *expr.Redir:
			to = registers[e.RegisterProtoMin]
		case *expr.Target:
			if info, ok := e.Info.(*xt.NatRange2); ok && e.Name == "DNAT" {
				to = info.MinPort
			}
		}
		previous = e
	}
	return Redirection{from, Port{from.Protocol, to}}
}

// learn takes the protocol or the destination port from a comparison of it.
func (p *Port) learn(load expr.Any, c *expr.Cmp) {
	if c.Op != expr.CmpOpEq {
		return
	}
	switch load := load.(type) {
	case *expr.Meta:
		if load.Key == expr.MetaKeyL4PROTO {
			p.Protocol = Protocol(c.Data[0])
		}
	case *expr.Payload:
		if load.Base == expr.PayloadBaseTransportHeader && load.Offset == 2 && len(c.Data) == 2 {
			p.Number = binary.BigEndian.Uint16(c.Data)
		}
	}
}
