// Package scan replays logs through a filter and the ladder, on the logs' own clock. It needs no privilege and
// changes nothing: the standings that the daemon keeps in the kernel are kept in memory.
// The scan command calls it.
package scan

import (
	"context"
	"fmt"
	"strings"
	"sync/atomic"

	"autoban/internal/core/policies"
	"autoban/watchers/filter"
)

// AMI stands in place of a filter's name for recordings of the Asterisk Manager Interface.
const AMI = "ami"

// Options say how to read the logs and how to judge them.
type Options struct {
	Filter    filter.Spec
	AMIEvents []string // that count as failures; none means the usual ones
	Config    *policies.Settings
	Policy    *policies.Policy

	// Matched, if not nil, gets each event in the order in which they are judged.
	Matched func(*Match)
}

// A Scanner replays inputs.
type Scanner struct {
	options Options
	read    atomic.Int64 // bytes that the streams have read
}

// New returns an error if the filter cannot work.
func New(options Options) (*Scanner, error) {
	s := &Scanner{options: options}
	_, err := s.newFilter()
	return s, err
}

// newFilter returns nil for the AMI.
func (s *Scanner) newFilter() (*filter.Filter, error) {
	spec := s.options.Filter
	if !strings.EqualFold(spec.Name, AMI) {
		return filter.New(spec)
	}
	if len(spec.Match)+len(spec.Contains)+len(spec.Ignore)+len(spec.Login)+len(spec.Failure)+len(spec.Address)+len(spec.Account) > 0 {
		return nil, fmt.Errorf("patterns are for lines of a log, and %s reads a recording of events", AMI)
	}
	return nil, nil
}

// BytesRead tells how far Run has come, in bytes as they are stored. It is safe to call meanwhile.
func (s *Scanner) BytesRead() int64 { return s.read.Load() }

// Run reads the inputs side by side and judges their events in order of time, so that rotated
// logs may be given in any order.
func (s *Scanner) Run(ctx context.Context, inputs []Input) (*Report, error) {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	streams := make([]*stream, len(inputs))
	for i, input := range inputs {
		f, err := s.newFilter()
		if err != nil {
			return nil, err
		}
		streams[i] = &stream{
			Input: input, options: &s.options, filter: f, read: &s.read, skipped: map[string]int{},
			full: make(chan []Match, maxAhead), spare: make(chan []Match, maxAhead+1),
		}
		go streams[i].run(ctx)
	}
	ladders := newReplay(&s.options)
	if err := merge(streams, func(m *Match) {
		ladders.add(&m.Event)
		if s.options.Matched != nil {
			s.options.Matched(m)
		}
	}); err != nil {
		return nil, err
	}
	report := ladders.report()
	for _, stream := range streams {
		report.Lines += stream.lines
		if doubt := stream.doubt(); doubt != "" {
			report.Doubts = append(report.Doubts, doubt)
		}
		for cause, n := range stream.skipped {
			report.Skipped[cause] += n
		}
	}
	return report, nil
}
