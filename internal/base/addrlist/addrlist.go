// Package addrlist reads addresses and networks as people write them, and prints them.
// It keeps no state. The modules, the commands and the outputs call it wherever an address is text.
package addrlist

import (
	"errors"
	"fmt"
	"iter"
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"unicode"

	"go4.org/netipx"
)

// Parse reads an address, a network (its mask may be dotted, and its host bits set), or a range a-b.
func Parse(text string) ([]netip.Prefix, error) {
	if from, to, ok := strings.Cut(text, "-"); ok && !strings.Contains(text, "%") {
		first, errFirst := ParseAddr(from)
		last, errLast := ParseAddr(to)
		if errFirst != nil || errLast != nil {
			return nil, notAnAddress(text)
		} else if r := netipx.IPRangeFrom(first, last); r.IsValid() {
			return r.Prefixes(), nil
		}
		return nil, fmt.Errorf("%.100q is not a range: write the lower address first, and both in one family", text)
	}
	host, mask, masked := strings.Cut(text, "/")
	addr, err := ParseAddr(host)
	if err != nil {
		return nil, notAnAddress(text)
	}
	bits := addr.BitLen()
	if masked {
		bits = maskBits(mask, addr)
		if addr.Is4() && strings.Contains(host, ":") {
			bits -= 96
		}
	}
	network, err := addr.Prefix(bits)
	if err != nil {
		return nil, fmt.Errorf("%.80q has a bad mask: write a length up to /%d, or a form such as /255.255.255.0", text, addr.BitLen())
	}
	return []netip.Prefix{network}, nil
}

// ParseAddr reads one address. An IPv4-mapped one is IPv4.
func ParseAddr(text string) (netip.Addr, error) {
	addr, err := netip.ParseAddr(strings.TrimSuffix(strings.TrimPrefix(text, "["), "]"))
	if err != nil {
		return addr, fmt.Errorf("%.80q is not an address", text)
	}
	return addr.Unmap().WithZone(""), nil
}

func notAnAddress(text string) error {
	return fmt.Errorf("%.80q is not an address, a network such as 192.0.2.0/24, or a range", text)
}

// maskBits returns -1 for a bad mask.
func maskBits(mask string, addr netip.Addr) int {
	if bits, err := strconv.ParseUint(mask, 10, 8); err == nil {
		return int(bits)
	}
	if dotted, err := netip.ParseAddr(mask); err == nil && dotted.Is4() && addr.Is4() {
		if ones, size := net.IPMask(dotted.AsSlice()).Size(); size != 0 {
			return ones
		}
	}
	return -1
}

// joints finds the spaces within one entry: around a range's dash or a mask's slash, and before a dotted netmask.
var joints = sync.OnceValue(func() *regexp.Regexp {
	return regexp.MustCompile(`[ \t]*([-/])[ \t]*|[ \t]+(?:(?:net)?mask[ \t]+)?(255\.\d+\.\d+\.\d+)`)
})

// mayHaveJoint spares most lines the expression, which is slow.
func mayHaveJoint(text string) bool {
	for _, sign := range []string{" -", "- ", " /", "/ ", " 255.", "\t-", "-\t", "\t/", "/\t", "\t255."} {
		if strings.Contains(text, sign) {
			return true
		}
	}
	return false
}

// Entries splits a list whose entries are set apart by commas or spaces, and may be in quotes.
func Entries(text string) iter.Seq[string] {
	if strings.ContainsAny(text, " \t") && mayHaveJoint(text) {
		text = joints().ReplaceAllStringFunc(text, func(joint string) string {
			m := joints().FindStringSubmatch(joint)
			if m[1] != "" {
				return m[1]
			}
			return "/" + m[2]
		})
	}
	return strings.FieldsFuncSeq(text, isSeparator)
}

// spareNets is how many more networks than bytes a line may have. An IPv6 range of 10 bytes can be over 100 networks.
const spareNets = 100_000

// maxLineNets is about what the longest line holds in plain addresses.
const maxLineNets = 400_000

// ErrTooManyRanges is the error for a line that has more.
var ErrTooManyRanges = errors.New("too many ranges in one line: put each on its own")

// ParseList reads all of a list's Entries.
func ParseList(text string) (nets []netip.Prefix, err error) {
	for word := range Entries(text) {
		more, err := Parse(word)
		if err != nil {
			return nil, err
		}
		nets = append(nets, more...)
		if len(nets) > min(len(text), maxLineNets)+spareNets {
			return nil, ErrTooManyRanges
		}
	}
	return nets, nil
}

func isSeparator(r rune) bool { return unicode.IsSpace(r) || strings.ContainsRune(",;\"'\uFEFF", r) }

// Format prints a single address without a length.
func Format(network netip.Prefix) string {
	if network.IsSingleIP() {
		return network.Addr().String()
	}
	return network.String()
}
