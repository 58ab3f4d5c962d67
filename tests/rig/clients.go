package rig

// Clients plugs in a host with these addresses, and starts an echo service for it to reach.
func (n *Node) Clients(addrs ...string) *Host {
	n.T.Helper()
	h := NewHost(n.T)
	Connect(n.Host, []string{Server4, Server6}, h, addrs)
	n.Echo(Server4, EchoPort)
	n.Echo(Server6, EchoPort)
	return h
}

// Reaches asserts that a client gets an answer from the node's echo service.
func Reaches(h *Host, from string) { h.AssertReaches("udp", from, ServerFor(from), EchoPort) }

// Dropped asserts that a client gets none.
func Dropped(h *Host, from string) { h.AssertDropped("udp", from, ServerFor(from), EchoPort) }
