package nftstate

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/mdlayher/netlink"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

// A Transaction is what one commit changed. Elements that expire make none.
type Transaction struct {
	// Structure says that a table, chain, rule or set was made or deleted, in the tables of interest.
	Structure bool
	// Partial says that the lists lack changes, because there were too many: read the sets again.
	Partial bool
	// An element that was replaced is in both lists, and one that was added and deleted again in Deleted.
	// An interval is given as its first address.
	Added, Deleted []Changed
	// Edits are the changes to autoban's own sets, with networks whole.
	Edits []Edit
	// Loaded says that it loaded autoban's rules from a file, and Stamped that this is a state file or a dump.
	Loaded, Stamped bool
	// Program is the name of the process that committed it, such as "nft".
	Program string
}

// A tally nets out the changes of a transaction: to write an element in any case takes add, delete, add.
type tally struct {
	Transaction
	added     map[changedKey]int // index in Added
	madeRules bool
	rows      map[Set]*[len(families)]intervalRows
}

// intervalRows are the rows that a transaction has deleted from a set of networks, and added to it.
type intervalRows struct{ gone, come []row }

func (t *tally) noteRow(p *place, r row, added bool) {
	if t.rows == nil {
		t.rows = map[Set]*[len(families)]intervalRows{}
	}
	if t.rows[p.set] == nil {
		t.rows[p.set] = new([len(families)]intervalRows)
	}
	rows := &t.rows[p.set][slices.Index(families[:], p.family)]
	switch {
	case t.Partial:
	case added:
		rows.come = append(rows.come, r)
	default:
		rows.gone = append(rows.gone, r)
		rows.come = slices.DeleteFunc(rows.come, func(c row) bool { return c.addr == r.addr && c.end == r.end })
	}
}

// finish returns the transaction once all of it has been noted.
func (t *tally) finish() Transaction {
	t.Added = slices.DeleteFunc(t.Added, func(c Changed) bool { return !c.Exists() })
	t.Loaded = t.Stamped || t.madeRules && len(t.Added) > 0
	for i, c := range slices.Concat(t.Deleted, t.Added) {
		if c.User == (UserSetName{}) && !c.Set.Role.HoldsNetworks() {
			t.Edits = append(t.Edits, Edit{c.Element, i < len(t.Deleted)})
		}
	}
	for set, both := range t.rows {
		for _, rows := range both {
			gone, _ := pairRows(rows.gone)
			come, _ := pairRows(rows.come)
			if !t.Partial { // A start without its end would pass for an interval up to the last address.
				t.Edits = append(t.Edits, (&place{set: set}).editsOf(gone, come)...)
			}
		}
	}
	return t.Transaction
}

type changedKey struct {
	Key
	user UserSetName
}

func (t *tally) note(c Changed, added bool) {
	key := changedKey{c.Key, c.User}
	switch i, undone := t.added[key]; {
	case len(t.Added)+len(t.Deleted) >= maxChanges:
		t.Partial = true
	case added:
		if t.added == nil {
			t.added = map[changedKey]int{}
		}
		t.added[key], t.Added = len(t.Added), append(t.Added, c)
	case undone: // The kernel tells alike of adding an element and of renewing it, so it may have been there before.
		t.Added[i] = Changed{}
		delete(t.added, key)
		fallthrough
	default:
		t.Deleted = append(t.Deleted, c)
	}
}

// A Changed element is in one of autoban's sets, or else in the user's set that User names.
type Changed struct {
	Element
	User UserSetName
}

// A Monitor hears of what others commit, be it with nft or with autoban.
type Monitor struct {
	conn     *netlink.Conn
	ruleset  Ruleset
	userSets []UserSetName
}

const maxChanges = 10000

// Monitor starts listening for changes to autoban's tables and the given sets, other than those made
// through t's elements methods or to the elements of a FeedWriter. It may be used in another goroutine than t.
func (t *Table) Monitor(userSets ...UserSetName) (*Monitor, error) {
	conn, err := netlink.Dial(unix.NETLINK_NETFILTER, nil)
	if err != nil {
		return nil, fmt.Errorf("monitor nftables: %w", err)
	}
	const portOffset = 12
	asLoaded := func(port uint32) uint32 { return binary.BigEndian.Uint32(binary.NativeEndian.AppendUint32(nil, port)) }
	notOwn, err := bpf.Assemble([]bpf.Instruction{
		bpf.LoadAbsolute{Off: portOffset, Size: 4},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: asLoaded(t.socket.port), SkipTrue: 4},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: asLoaded(cmp.Or(t.forkPort, t.socket.port)), SkipTrue: 3},
		bpf.ALUOpConstant{Op: bpf.ALUOpAnd, Val: asLoaded(quietMask)},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: asLoaded(quietPorts), SkipTrue: 1},
		bpf.RetConstant{Val: 1 << 30},
		bpf.RetConstant{Val: 0},
	})
	err = errors.Join(err, conn.SetBPF(notOwn), growBuffers(conn), conn.JoinGroup(unix.NFNLGRP_NFTABLES))
	if err != nil {
		_ = conn.Close()
		return nil, fmt.Errorf("monitor nftables: %w", err)
	}
	return &Monitor{conn, t.ruleset, userSets}, nil
}

func growBuffers(conn *netlink.Conn) error {
	return errors.Join(conn.SetReadBuffer(2<<20), conn.SetWriteBuffer(2<<20))
}

// Run reports each transaction until the context ends, and then closes the monitor.
func (m *Monitor) Run(ctx context.Context, each func(Transaction)) error {
	defer m.conn.Close()
	defer context.AfterFunc(ctx, func() { _ = m.conn.Close() })()
	var tx tally
	for {
		received, err := m.conn.Receive()
		switch {
		case ctx.Err() != nil:
			return nil
		case errors.Is(err, unix.ENOBUFS):
			each(Transaction{Structure: true, Partial: true})
			tx = tally{Transaction: Transaction{Structure: true, Partial: true}} // The one under way has lost parts too.
		case err != nil:
			return fmt.Errorf("monitor nftables: %w", err)
		}
		for _, r := range received {
			if kind := uint16(r.Header.Type) & 0xff; kind != unix.NFT_MSG_NEWGEN {
				m.note(&tx, message{kind: kind, body: r.Data})
			} else if tx.Structure || tx.Partial || len(tx.Added)+len(tx.Deleted) > 0 {
				tx.Program = text(attribute(message{body: r.Data}.attributes(), unix.NFTA_GEN_PROC_NAME))
				each(tx.finish())
				tx = tally{}
			} else {
				tx = tally{}
			}
		}
	}
}

func (m *Monitor) note(tx *tally, msg message) {
	// Every kind of object has its table's name as its first attribute.
	f, table := msg.family(), text(attribute(msg.attributes(), unix.NFTA_TABLE_NAME))
	own := table == m.ruleset.Table && (f == ip4 || f == ip6)
	added := msg.kind == unix.NFT_MSG_NEWSETELEM
	if !added && msg.kind != unix.NFT_MSG_DELSETELEM && msg.kind != destroyElementMessage {
		tx.madeRules = tx.madeRules || own && msg.kind == unix.NFT_MSG_NEWRULE && text(attribute(msg.attributes(), unix.NFTA_RULE_CHAIN)) == mainChain
		tx.Structure = tx.Structure || own ||
			slices.ContainsFunc(m.userSets, func(n UserSetName) bool { return n.family == f && n.table == table })
		return
	}

	user := UserSetName{f, table, text(attribute(msg.attributes(), unix.NFTA_SET_ELEM_LIST_SET))}
	var places []*place
	if own && user.set == stampSet {
		tx.Structure, tx.Stamped = true, tx.Stamped || added
	} else if _, isFeed := feedOf(user.set); isFeed && own {
		tx.Structure = true
	} else if set, ok := ParseSet(user.set); ok && own {
		places, user = []*place{m.ruleset.place(set, f)}, UserSetName{}
	} else if slices.Contains(m.userSets, user) {
		places = []*place{userPlace(user, false), userPlace(user, true)} // The key's length tells which.
	}
	for _, p := range places {
		for r := range p.rows(msg) {
			if p.intervals && user == (UserSetName{}) {
				tx.noteRow(p, r, added)
			}
			if !r.end {
				tx.note(Changed{p.source(r), user}, added)
			}
		}
	}
}

const destroyElementMessage = 30 // NFT_MSG_DESTROYSETELEM
