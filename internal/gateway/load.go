package gateway

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"imp/internal/cli"
	"imp/internal/cli/signing"
	"imp/internal/config"
	"imp/internal/gateway/connector"
	"imp/internal/gateway/hmacauth"
	"imp/internal/gateway/httpsig"
	"imp/internal/hint"
)

// Settings is everything that a gateway reads before it serves.
type Settings struct {
	*Config
	IMP         *config.Config
	Key         *httpsig.PrivateKey
	Clients     *hmacauth.Keys
	Certificate *tls.Certificate // nil without TLS
	Receivers   []*connector.Receiver
	Warnings    []error
}

// Summary says in one line what the gateway would serve with.
func (s *Settings) Summary() string {
	return fmt.Sprintf("keyid %s (%s), clients %q, connectors: %d", s.Key.Public.ID(), s.Key.Algorithm(), s.Clients.Identities(), len(s.Receivers))
}

// ReadConfig reads the gateway's file alone.
func ReadConfig(path string) (*Config, error) {
	data, err := cli.ReadText(path)
	if err != nil {
		return nil, err
	}
	return ParseConfig(path, data)
}

// Load reads and checks the gateway's file, every file that it names, and the
// IMP's config. It opens no socket and changes nothing.
func Load(path string, source config.Source) (*Settings, error) {
	c, err := ReadConfig(path)
	if err != nil {
		return nil, err
	}
	imp, err := signing.Settings(source)
	if err != nil {
		return nil, err
	}
	s := &Settings{Config: c, IMP: imp, Warnings: slices.Concat(unreadable(source), c.Doubts, imp.Warnings)}
	s.Key, err = cli.Load(c.SigningKey, cli.ReadSecret, func(text []byte) (*httpsig.PrivateKey, error) {
		return httpsig.ParsePrivateKey(text, c.SigningAlgorithm)
	})
	if err != nil {
		return nil, keyError("signing-key", err, "imp-client keygen gateway "+c.SigningKey)
	}
	if s.Clients, err = c.loadClients(); err != nil {
		return nil, err
	}
	if err := s.loadCertificate(); err != nil {
		return nil, err
	}
	for _, settings := range c.Connectors {
		receiver, err := settings.Load()
		if err != nil {
			return nil, err
		}
		s.Receivers = append(s.Receivers, receiver)
	}
	if imp.Audit.Path == "" && len(s.Receivers) > 0 {
		return nil, fmt.Errorf("connector %s has nothing to follow: %w", s.Receivers[0].Name, errNoTrail)
	}
	if imp.Audit.Path == "" && len(c.Roles[RoleAudit]) > 0 {
		s.Warnings = append(s.Warnings, fmt.Errorf("roles.audit has nothing to read: %w", errNoTrail))
	}
	for _, role := range roles {
		for _, identity := range c.Roles[role] {
			if _, ok := s.Clients.Newest(identity); !ok {
				s.Warnings = append(s.Warnings,
					fmt.Errorf("roles.%s names %q, which has no secret in %s", role, identity, c.ClientKeys))
			}
		}
	}
	return s, nil
}

// unreadable names the IMP's files that signing.Settings passed over: a max-ttl or
// a revocation in one of them would bind the IMP, but not the gateway.
func unreadable(source config.Source) (warnings []error) {
	for _, f := range source.Read() {
		if f.Err != nil {
			warnings = append(warnings, fmt.Errorf("%w; any [sign] or [exec.revoked] there is not applied", f.Err))
		}
	}
	return warnings
}

var errNoTrail = errors.New("no config file of the IMP that the gateway can read sets [audit] path")

// loadClients lets a gateway that has only connectors do without the file.
func (c *Config) loadClients() (*hmacauth.Keys, error) {
	keys, err := cli.Load(c.ClientKeys, cli.ReadSecret, hmacauth.ParseKeys)
	if errors.Is(err, fs.ErrNotExist) && len(c.Roles[RoleVerify])+len(c.Roles[RoleAudit]) == 0 {
		return &hmacauth.Keys{}, nil
	} else if err != nil {
		return nil, keyError("client-keys", err, "imp-client keygen client NAME --add-to "+c.ClientKeys)
	}
	return keys, nil
}

func keyError(key string, err error, create string) error {
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return hint.Add(fmt.Errorf("%s: %w", key, err), "%s", create)
	case errors.Is(err, fs.ErrPermission):
		return hint.Add(fmt.Errorf("%s: %w", key, err), "give the file the gateway's group and mode 0640")
	}
	return fmt.Errorf("%s: %w", key, err)
}

func (s *Settings) loadCertificate() error {
	if s.TLSCert == "" {
		return nil
	}
	chain, err := cli.ReadText(s.TLSCert)
	if err != nil {
		return fmt.Errorf("tls-cert: %w", err)
	}
	key, err := cli.ReadSecret(s.TLSKey)
	if err != nil {
		return fmt.Errorf("tls-key: %w", err)
	}
	certificate, err := tls.X509KeyPair(chain, key)
	if err != nil {
		return fmt.Errorf("%s and %s: %w", s.TLSCert, s.TLSKey, err)
	}
	s.Certificate = &certificate
	return s.checkKeysDiffer()
}

func (s *Settings) checkKeysDiffer() error {
	if s.Certificate != nil && s.Certificate.Leaf != nil && s.Key.Public.Equal(s.Certificate.Leaf.PublicKey) {
		return hint.New("signing-key is the same key as tls-key",
			"make one for signing alone with imp-client keygen gateway")
	}
	return nil
}
