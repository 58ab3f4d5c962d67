package edit

import (
	"slices"
	"strings"

	"autoban/internal/base/addrlist"
	"autoban/internal/core/bans"
	"autoban/nftstate"
)

// SplitArgs finds AutoBan's separator: any of = : + - alone. An = may also touch its neighbours.
func SplitArgs(args []string) (left, right []string, separated bool) {
	for i, arg := range args {
		if slices.Contains([]string{"=", ":", "+", "-"}, arg) {
			return args[:i], args[i+1:], true
		} else if before, after, ok := strings.Cut(arg, "="); ok {
			return slices.Concat(args[:i], strings.Fields(before)), append(strings.Fields(after), args[i+1:]...), true
		}
	}
	return nil, args, false
}

// ParseRequest reads what stands on the two sides of the separator.
func ParseRequest(left, right []string) (q bans.Request, err error) {
	for _, name := range words(left) {
		if !IsSetName(name) {
			return q, bans.Mistakef("%q is not a set: use watch, jail, parole, blacklist, whitelist, or a policy's such as jail_ssh", name)
		}
		q.Sets = append(q.Sets, name)
	}
	for _, word := range words(right) {
		if IsSetName(word) {
			q.From = append(q.From, word)
			continue
		}
		nets, err := addrlist.Parse(word)
		if err != nil {
			return q, bans.Mistakef("%w, nor the name of a set", err)
		}
		q.Nets = append(q.Nets, nets...)
	}
	return q, nil
}

func words(args []string) []string {
	return strings.Fields(strings.ReplaceAll(strings.Join(args, " "), ",", " "))
}

// IsSetName reports whether a word has the form of a set's name.
func IsSetName(word string) bool {
	_, ok := nftstate.ParseSet(strings.ToLower(word))
	return ok || strings.EqualFold(word, bans.All)
}
