package hostname

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"net/netip"
	"os"
	"strings"
	"time"

	"golang.org/x/net/dns/dnsmessage"
)

// This file asks for NAPTR records, which the standard library cannot.

const (
	typeNAPTR dnsmessage.Type = 35
	// naptrTime is how long each server has for an answer.
	naptrTime = 2 * time.Second
)

type systemResolver struct{ *net.Resolver }

// LookupSIPServices returns the names of the SRV records to which a host's NAPTR records send SIP clients.
func (systemResolver) LookupSIPServices(ctx context.Context, host string) ([]string, error) {
	name, err := dnsmessage.NewName(strings.TrimSuffix(host, ".") + ".")
	if err != nil {
		return nil, err
	}
	question := dnsmessage.Question{Name: name, Type: typeNAPTR, Class: dnsmessage.ClassINET}
	for _, server := range nameServers() {
		reply, err := exchange(ctx, "udp", server, question)
		if err == nil && reply.Truncated {
			reply, err = exchange(ctx, "tcp", server, question)
		}
		if err == nil && reply.RCode != dnsmessage.RCodeServerFailure && reply.RCode != dnsmessage.RCodeRefused {
			return sipServices(reply.Answers), nil
		}
	}
	return nil, &net.DNSError{Err: "no answer for NAPTR", Name: host}
}

func nameServers() (servers []netip.AddrPort) {
	content, _ := os.ReadFile("/etc/resolv.conf") // Without one, the server is on this host.
	for line := range strings.Lines(string(content)) {
		words := strings.Fields(line)
		if len(words) < 2 || words[0] != "nameserver" {
			continue
		}
		if addr, err := netip.ParseAddr(words[1]); err == nil {
			servers = append(servers, netip.AddrPortFrom(addr, 53))
		}
	}
	if servers == nil {
		return []netip.AddrPort{netip.MustParseAddrPort("127.0.0.1:53")}
	}
	return servers
}

func exchange(ctx context.Context, network string, server netip.AddrPort, question dnsmessage.Question) (reply dnsmessage.Message, err error) {
	ctx, cancel := context.WithTimeout(ctx, naptrTime)
	defer cancel()
	conn, err := new(net.Dialer).DialContext(ctx, network, server.String())
	if err != nil {
		return reply, err
	}
	context.AfterFunc(ctx, func() { _ = conn.Close() })

	var id [2]byte
	_, _ = rand.Read(id[:]) // It never fails.
	query := dnsmessage.Message{
		Header:    dnsmessage.Header{ID: binary.BigEndian.Uint16(id[:]), RecursionDesired: true},
		Questions: []dnsmessage.Question{question},
	}
	packet, err := query.Pack()
	if err != nil {
		return reply, err
	}
	if network == "tcp" {
		packet, err = overStream(conn, packet)
	} else {
		packet, err = overDatagrams(conn, packet)
	}
	if err != nil {
		return reply, err
	}
	if err := reply.Unpack(packet); err != nil && !reply.Truncated {
		return reply, err
	}
	if !reply.Response || reply.ID != query.ID {
		return reply, errors.New("the reply is to another query")
	}
	return reply, nil
}

func overDatagrams(conn net.Conn, query []byte) ([]byte, error) {
	if _, err := conn.Write(query); err != nil {
		return nil, err
	}
	reply := make([]byte, 4096)
	size, err := conn.Read(reply)
	return reply[:size], err
}

func overStream(conn net.Conn, query []byte) ([]byte, error) {
	size := binary.BigEndian.AppendUint16(nil, uint16(len(query)))
	if _, err := conn.Write(append(size, query...)); err != nil {
		return nil, err
	}
	if _, err := io.ReadFull(conn, size); err != nil {
		return nil, err
	}
	reply := make([]byte, binary.BigEndian.Uint16(size))
	_, err := io.ReadFull(conn, reply)
	return reply, err
}

// sipServices reads records of an order, a preference, flags, a service, an expression and a name (RFC 3403).
func sipServices(answers []dnsmessage.Resource) (names []string) {
	for _, answer := range answers {
		record, ok := answer.Body.(*dnsmessage.UnknownResource)
		if !ok || record.Type != typeNAPTR || len(record.Data) < 4 {
			continue
		}
		texts := countedTexts(record.Data[4:])
		if len(texts) < 5 || !strings.EqualFold(texts[0], "s") || texts[len(texts)-1] != "" {
			continue
		}
		if protocol, _, _ := strings.Cut(strings.ToLower(texts[1]), "+"); protocol == "sip" || protocol == "sips" {
			names = append(names, strings.Join(texts[3:], ".")) // Its last label is empty.
		}
	}
	return names
}

// countedTexts splits texts that each follow a byte with their length. It returns none if one is cut short.
func countedTexts(data []byte) (texts []string) {
	for len(data) > 0 {
		end := 1 + int(data[0])
		if end > len(data) {
			return nil
		}
		texts = append(texts, string(data[1:end]))
		data = data[end:]
	}
	return texts
}
