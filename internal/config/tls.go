package config

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
)

// TLS says how a client checks its server. Unlike a tls.Config, two of them can be compared.
type TLS struct {
	On         bool
	CA         PEM // empty for this host's authorities
	Name       string
	SkipVerify bool
}

// ReadTLS reads tls, tls_ca and tls_name. Each of the last two implies the first.
func ReadTLS(s *Section) (t TLS) {
	Get(s, "tls_ca", &t.CA, s.Certificates)
	Get(s, "tls_name", &t.Name, Text)
	t.On = t.CA != "" || t.Name != ""
	Get(s, "tls", &t.On, Bool)
	return t
}

// Config returns nil unless TLS is on.
func (t TLS) Config() *tls.Config {
	if !t.On {
		return nil
	}
	return &tls.Config{RootCAs: t.CA.Pool(), ServerName: t.Name, InsecureSkipVerify: t.SkipVerify}
}

// PEM is the content of a file of certificates.
type PEM string

// Pool returns nil if there are none.
func (p PEM) Pool() *x509.CertPool {
	pool := x509.NewCertPool()
	if !pool.AppendCertsFromPEM([]byte(p)) {
		return nil
	}
	return pool
}

// Certificates parses the name of a PEM file.
func (s *Section) Certificates(name string) (PEM, error) {
	path, _ := s.Path(name)
	content, err := s.ReadFile(path)
	if err == nil && PEM(content).Pool() == nil {
		err = fmt.Errorf("%s holds no certificate in PEM form", path)
	}
	return PEM(content), err
}
