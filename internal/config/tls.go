package config

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
)

// TLS reads tls, tls_ca and tls_name. It returns nil unless tls is on, which each of the others implies.
func TLS(s *Section) *tls.Config {
	settings := new(tls.Config)
	Get(s, "tls_ca", &settings.RootCAs, s.Certificates)
	Get(s, "tls_name", &settings.ServerName, Text)
	on := settings.RootCAs != nil || settings.ServerName != ""
	Get(s, "tls", &on, Bool)
	if !on {
		return nil
	}
	return settings
}

// Certificates parses the name of a PEM file.
func (s *Section) Certificates(name string) (*x509.CertPool, error) {
	path, _ := s.Path(name)
	pem, err := s.ReadFile(path)
	if err != nil {
		return nil, err
	}
	pool := x509.NewCertPool()
	if !pool.AppendCertsFromPEM([]byte(pem)) {
		return nil, fmt.Errorf("%s holds no certificate in PEM form", path)
	}
	return pool, nil
}
