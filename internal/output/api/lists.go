package api

import (
	"cmp"
	"hash/crc32"
	"math"
	"net/http"
	"net/netip"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"time"

	"autoban/internal/base/addrlist"
)

const (
	// listTime is how long a request waits for the book. Bouncers wait longer for their answer.
	listTime = 2 * time.Second
	// maxLists answers of more than longList entries can be under way.
	maxLists = 8
	longList = 1000
)

// withBans passes on the book's changes within some time, unless too many long answers are under way.
func (s *Server) withBans(x exchange, from, to instant, use func([]ban)) {
	if s.book.count(from, to) > longList {
		select {
		case s.lists <- struct{}{}:
			defer func() { <-s.lists }()
		default:
			s.turnedAway.Add(1)
			x.unavailable("too many long answers are under way")
			return
		}
	}
	use(s.book.between(from, to))
}

// withAllBans passes on those in force. If the kernel cannot be read they are the last ones known, and never
// an empty list in their place.
func (s *Server) withAllBans(x exchange, use func([]ban)) {
	s.mirror.await(x.r.Context(), listTime, false)
	if !s.book.summary().filled {
		x.unavailable("the bans have not been read yet")
		return
	}
	s.withBans(x, always, never, func(all []ban) { use(slices.DeleteFunc(all, func(b ban) bool { return b.ended })) })
}

func (s *Server) list(x exchange) {
	s.withAllBans(x, func(all []ban) {
		slices.SortFunc(all, func(a, b ban) int { return a.net.Compare(b.net) })
		x.w.Header().Set("Content-Type", "text/plain; charset=utf-8")
		out := output{w: x.w}
		for _, b := range all {
			out.text = append(appendValue(out.text, b.net), '\n')
			out.flushIfFull()
		}
		out.flush()
	})
}

// decisions answers a question that it does not understand with none, since a bouncer takes any for a ban.
func (s *Server) decisions(x exchange) {
	query := x.r.URL.Query()
	answer := func(found []ban) {
		x.w.Header().Set("Content-Type", "application/json")
		out := output{w: x.w}
		out.decisions(found, false)
		out.flush()
	}
	scope := strings.ToLower(query.Get("scope"))
	if !strings.EqualFold(cmp.Or(query.Get("type"), "ban"), "ban") || scope != "" && scope != "ip" && scope != "range" {
		answer(nil)
		return
	}
	if !query.Has("ip") && !query.Has("value") && !query.Has("range") {
		s.withAllBans(x, answer)
		return
	}
	text := cmp.Or(query.Get("ip"), query.Get("value"), query.Get("range"))
	if addr := parseAddr(text); addr.IsValid() {
		answer(s.bansOf(x, addr))
		return
	}
	nets, err := addrlist.Parse(text)
	if err != nil || len(nets) != 1 {
		x.client.noAddress.Add(1)
		answer(nil)
		return
	}
	s.mirror.await(x.r.Context(), listTime, false)
	answer(s.book.holding(nets[0]))
}

// An output writes an answer in pieces.
type output struct {
	w    http.ResponseWriter
	text []byte
	err  error
}

func (o *output) add(text string) { o.text = append(o.text, text...) }

func (o *output) flush() {
	if o.err == nil {
		_, o.err = o.w.Write(o.text)
	}
	o.text = o.text[:0]
}

func (o *output) flushIfFull() {
	if len(o.text) >= 32<<10 {
		o.flush()
		runtime.Gosched() // A ban must not wait for a long list.
	}
}

// forEver is the duration of a ban without an end. Bouncers are known to take this one.
const forEver = 100_000_000 * time.Second

// decisions writes the bans that have ended, or the others, in CrowdSec's form. No text in it needs escaping.
func (o *output) decisions(bans []ban, ended bool) {
	present, separator := now(), "["
	for _, b := range bans {
		if b.ended != ended {
			continue
		}
		left := time.Duration(0)
		if !ended {
			left = min(max(time.Duration(b.end-present), time.Second), forEver)
		}
		o.add(separator)
		separator = ","
		o.add(`{"duration":"`)
		o.text = strconv.AppendInt(o.text, int64((left+time.Second-1)/time.Second), 10)
		o.add(`s","origin":"autoban","scenario":"`)
		o.add(cmp.Or(b.set, "ended"))
		if b.net.IsSingleIP() {
			o.add(`","scope":"Ip","type":"ban","value":"`)
		} else {
			o.add(`","scope":"Range","type":"ban","value":"`)
		}
		value := len(o.text)
		o.text = appendValue(o.text, b.net)
		id := crc32.ChecksumIEEE(o.text[value:]) & math.MaxInt32 // It is the same after a restart.
		o.add(`","id":`)
		o.text = strconv.AppendInt(o.text, int64(id), 10)
		o.add("}")
		o.flushIfFull()
	}
	if separator == "[" {
		o.add("null")
		return
	}
	o.add("]")
}

func appendValue(text []byte, net netip.Prefix) []byte {
	if net.IsSingleIP() {
		return net.Addr().AppendTo(text)
	}
	return net.AppendTo(text)
}
