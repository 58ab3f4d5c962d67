package rig

import (
	"fmt"
	"slices"
)

// A Series is the results of repeating one measurement.
type Series []float64

// At returns a quantile.
func (s Series) At(fraction float64) float64 {
	return slices.Sorted(slices.Values(s))[int(fraction*float64(len(s)-1)+0.5)]
}

// Median returns the middle result.
func (s Series) Median() float64 { return s.At(0.5) }

// Print prints the median and the range as a row of a table.
func (s Series) Print(name, unit string) {
	tail := ""
	if len(s) >= 100 {
		tail = fmt.Sprintf(", p99 %.0f", s.At(0.99))
	}
	fmt.Printf("  %-44s %10.0f %-9s (%.0f to %.0f%s, n=%d)\n", name, s.Median(), unit, s.At(0), s.At(1), tail, len(s))
}
