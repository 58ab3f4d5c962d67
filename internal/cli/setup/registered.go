package setup

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"strings"
	"time"

	"autoban/internal/input/asteriskconf"
)

// A Phone is an account that is registered at an address.
type Phone struct {
	Addr    netip.Addr
	Account string
}

// Registered asks this host's Asterisk for its registered phones. Without an Asterisk there are none.
// It reads Asterisk's own database where it can, since the drivers' listings cut long addresses short.
func Registered(ctx context.Context) ([]Phone, error) {
	_, err := exec.LookPath("asterisk")
	if errors.Is(err, exec.ErrNotFound) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	var listing strings.Builder
	for _, family := range []string{pjsipContacts, sipRegistry} {
		out, err := asteriskconf.LocalConsole(ctx, "database show "+family)
		if err != nil {
			return nil, err
		}
		listing.WriteString(out)
	}
	phones := registeredIn(listing.String(), time.Now())
	if !asteriskconf.HasRealtimeContacts(os.DirFS("/"), asteriskconf.DefaultDir) {
		return phones, nil
	}
	contacts, err := asteriskconf.AskContacts(ctx, asteriskconf.LocalConsole)
	for _, contact := range contacts {
		if phone := (Phone{uriAddr(contact.URI), contact.Account}); phone.Addr.IsGlobalUnicast() && !slices.Contains(phones, phone) {
			phones = append(phones, phone)
		}
	}
	return phones, err
}

const (
	pjsipContacts = "registrar/contact"
	sipRegistry   = "SIP/Registry"
)

// registeredIn reads the output of database show, whose lines are "/family/key : value".
func registeredIn(listing string, now time.Time) []Phone {
	var phones []Phone
	for line := range strings.Lines(listing) {
		key, value, _ := strings.Cut(line, ": ")
		var phone Phone
		if contact, ok := strings.CutPrefix(key, "/"+pjsipContacts+"/"); ok {
			aor, _, _ := strings.Cut(contact, ";@")
			phone = contactPhone(aor, value, now)
		}
		if peer, ok := strings.CutPrefix(key, "/"+sipRegistry+"/"); ok {
			phone = Phone{leadingAddr(value), strings.TrimSpace(peer)}
		}
		if phone.Addr.IsGlobalUnicast() {
			phones = append(phones, phone)
		}
	}
	slices.SortFunc(phones, func(a, b Phone) int { return cmp.Or(a.Addr.Compare(b.Addr), cmp.Compare(a.Account, b.Account)) })
	return slices.Compact(phones)
}

// contactPhone reads a PJSIP contact, unless that has expired. Logins go by the endpoint's name, which old versions do not store.
func contactPhone(aor, value string, now time.Time) Phone {
	var contact struct {
		URI      string `json:"uri"`
		Endpoint string `json:"endpoint"`
		Expires  int64  `json:"expiration_time,string"`
	}
	if err := json.Unmarshal([]byte(value), &contact); err != nil || contact.Expires < now.Unix() {
		return Phone{}
	}
	return Phone{uriAddr(contact.URI), cmp.Or(contact.Endpoint, aor)}
}

func uriAddr(uri string) netip.Addr {
	_, rest, _ := strings.Cut(uri, ":")
	if _, host, hasUser := strings.Cut(rest, "@"); hasUser {
		rest = host
	}
	return leadingAddr(rest)
}

// leadingAddr returns the address at the start of a text. A name is not resolved, since the phone chose it.
func leadingAddr(text string) netip.Addr {
	if bracketed, ok := strings.CutPrefix(text, "["); ok {
		text, _, _ = strings.Cut(bracketed, "]")
	} else if end := strings.IndexAny(text, ":;?"); end >= 0 {
		text = text[:end]
	}
	addr, _ := netip.ParseAddr(text)
	return addr.Unmap().WithZone("")
}
