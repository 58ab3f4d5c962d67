package modules

import (
	"autoban/internal/config"
	"autoban/internal/daemon"
)

// sourceKind is a kind of section that names something to watch. With any of them, the AMI is not tried unasked.
func (c *Config) sourceKind(name string, read func(*config.Section), naming config.Naming) config.Kind {
	c.sourceKinds = append(c.sourceKinds, name)
	return config.Kind{Name: name, Read: read, Naming: naming, Switchable: true}
}

// readSource reads the key policy. Call it after all other keys, since it takes the section's digest.
func (c *Config) readSource(s *config.Section, name string) daemon.Source {
	if s.Name != "" {
		name += "." + s.Name
	}
	source := daemon.Source{Name: name}
	config.Get(s, "policy", &source.Policy, func(name string) (string, error) {
		p, err := c.FindPolicy(name)
		if err != nil {
			return "", err
		}
		return p.Name, nil
	})
	source.Digest = s.Digest()
	return source
}
