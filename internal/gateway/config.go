package gateway

import (
	"net"
	"path/filepath"
	"strconv"
	"time"

	"imp/internal/config"
	"imp/internal/config/tomlfile"
	"imp/internal/gateway/client"
	"imp/internal/gateway/connector"
	"imp/internal/gateway/hmacauth"
	"imp/internal/gateway/httpsig"
)

// User is the account, and the group, of imp-gateway.service. systemd/imp.sysusers makes it.
const User = "imp-gateway"

// DefaultConfigPath is where the gateway's file is unless --config says otherwise.
func DefaultConfigPath() string { return config.Root + "/imp-gateway.toml" }

// DefaultKeyDir holds the key files unless the config says otherwise.
func DefaultKeyDir() string { return config.Root + "/imp-gateway" }

// A Role is leave to use some routes.
type Role string

// The roles.
const (
	RoleVerify Role = "verify"
	RoleAudit  Role = "audit"
)

var roles = []Role{RoleVerify, RoleAudit}

// Config is the gateway's file. docs/imp.toml.5.md describes each key.
type Config struct {
	Path             string
	Listen           string
	TLSCert, TLSKey  string
	SigningKey       string
	SigningAlgorithm httpsig.Algorithm // empty for the key's own
	ClientKeys       string
	StateDir         string
	Roles            map[Role][]string // identities
	Skew             time.Duration
	SignedHeaders    []string
	Limits           Limits
	Connectors       []connector.Config
	Doubts           []error // about settings that work, but may not mean what they say
}

// Limits is the [limits] table.
type Limits struct {
	BodySize    int64
	HeaderSize  int
	Connections int64
	Requests    int
	Timeout     time.Duration
}

// ParseConfig reads the content of the file at path. The files that it names
// are relative to that file's folder.
func ParseConfig(path string, data []byte) (*Config, error) {
	root, err := tomlfile.Parse(path, data)
	if err != nil {
		return nil, err
	}
	file := func(t *tomlfile.Table, key, fallback string) string {
		name := t.String(key, fallback)
		if name == "" && t.Has(key) {
			t.Fail(key, "is empty")
		}
		if name == "" || filepath.IsAbs(name) {
			return name
		}
		return filepath.Join(filepath.Dir(path), name)
	}
	c := &Config{
		Path:             path,
		Listen:           root.String("listen", "127.0.0.1:8639"),
		TLSCert:          file(root, "tls-cert", ""),
		TLSKey:           file(root, "tls-key", ""),
		SigningKey:       file(root, "signing-key", DefaultKeyDir()+"/key.pem"),
		SigningAlgorithm: httpsig.Algorithm(root.String("signing-algorithm", "")),
		ClientKeys:       file(root, "client-keys", DefaultKeyDir()+"/clients.json"),
		StateDir:         file(root, "state-dir", DefaultStateDir),
		Roles:            map[Role][]string{},
		Skew:             hmacauth.DefaultSkew,
		Limits:           Limits{BodySize: 4 << 20, HeaderSize: 16 << 10, Connections: 512, Requests: 64, Timeout: 10 * time.Second},
	}
	if t := root.Table("roles"); t != nil {
		for _, role := range roles {
			c.Roles[role] = checked(t, string(role), hmacauth.CheckIdentity)
		}
		t.RefuseUnknown()
	}
	if t := root.Table("hmac"); t != nil {
		c.Skew = seconds(t, "skew", c.Skew)
		c.SignedHeaders = checked(t, "headers", hmacauth.CheckHeaderName)
		t.RefuseUnknown()
	}
	if t := root.Table("limits"); t != nil {
		c.Limits.decode(t)
	}
	if all := root.Table("connector"); all != nil {
		for _, name := range all.Keys() {
			if t := all.Table(name); t != nil {
				c.Connectors = append(c.Connectors, connector.Decode(name, t, file))
			}
		}
	}
	root.RefuseUnknown()
	c.checkListen(root)
	if err := root.Err(); err != nil {
		return nil, err
	}
	c.Doubts = root.Warnings()
	return c, nil
}

func (c *Config) checkListen(root *tomlfile.Table) {
	host, port, splitErr := net.SplitHostPort(c.Listen)
	_, portErr := strconv.ParseUint(port, 10, 16)
	switch {
	case splitErr != nil || portErr != nil:
		root.Fail("listen", `must be an address and a port, as in listen = "127.0.0.1:8639"`)
	case (c.TLSCert == "") != (c.TLSKey == ""):
		root.Fail("tls-cert", "and tls-key go together")
	case c.TLSCert == "" && !client.IsLoopback(host):
		root.Fail("listen", "any address other than loopback needs tls-cert and tls-key")
	}
}

func (l *Limits) decode(t *tomlfile.Table) {
	l.BodySize = t.Int("body-size", l.BodySize, 1<<10, 64<<20, "bytes")
	l.HeaderSize = int(t.Int("header-size", int64(l.HeaderSize), 1<<10, 1<<20, "bytes"))
	l.Connections = t.Int("connections", l.Connections, 1, 1<<16, "connections")
	l.Requests = int(t.Int("requests", int64(l.Requests), 1, 1<<12, "requests"))
	l.Timeout = seconds(t, "timeout", l.Timeout)
	t.RefuseUnknown()
}

func seconds(t *tomlfile.Table, key string, fallback time.Duration) time.Duration {
	return time.Duration(t.Int(key, int64(fallback/time.Second), 1, 3600, "seconds")) * time.Second
}

func checked(t *tomlfile.Table, key string, check func(string) error) []string {
	list := t.Strings(key, nil)
	for _, item := range list {
		if err := check(item); err != nil {
			t.Fail(key, err.Error())
		}
	}
	return list
}
