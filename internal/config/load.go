package config

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"imp/internal/config/tomlfile"
	"imp/internal/hint"
)

// Root is the folder of all configuration. It is fixed at build time, by the
// Makefile's SYSCONFDIR.
var Root = "/etc/flux"

// A File is a config file, or the pattern for some.
type File struct {
	Path     string
	SignOnly bool // it is flux-security's, and only [sign] counts
}

// A Source says where the settings are.
type Source struct {
	Patterns  []File
	unchecked bool // only ever set in the imptest build
}

func installed() Source {
	return Source{Patterns: []File{
		{Path: Root + "/imp/conf.d/*.toml"},
		{Path: Root + "/security/conf.d/*.toml", SignOnly: true},
		{Path: Root + "/imp.toml"},
		{Path: Root + "/imp.d/*.toml"},
	}}
}

// Load reads every file. Nobody but root may be able to change any.
func (s Source) Load() (*Config, error) { return s.LoadFor(func(*Config) bool { return true }) }

// LoadFor is Load for a reader who may have fewer rights than we do. Its error and warnings quote the files
// only if everyone can read those, or isTrusted says so. With an error, the settings are those of Combine.
func (s Source) LoadFor(isTrusted func(*Config) bool) (*Config, error) {
	files := s.Read()
	c, err := Combine(files)
	if (err != nil || c.Warnings != nil) && slices.ContainsFunc(files, isClosed) && !isTrusted(c) {
		err = withoutText(err)
		for i, warning := range c.Warnings {
			c.Warnings[i] = withoutText(warning)
		}
	}
	if err != nil {
		return c, fmt.Errorf("loading config: %w", err)
	}
	return c, nil
}

// Combine merges files, of which there must be one at least. After a fault, c has what
// the sound files say. That tells who the owners are and whether to tell Flux, but must allow nothing.
func Combine(files []Content) (c *Config, err error) {
	c = Default()
	if len(files) == 0 {
		return c, errors.New("failed to load configuration: No config file(s) found in " + Root)
	}
	for _, f := range files {
		if f.Err == nil {
			f.Err = c.Merge(f.File, f.Data)
		}
		err = cmp.Or(err, f.Err)
	}
	if err != nil {
		return c, err
	}
	if err := c.CheckPrivate(); err != nil {
		return c, &tomlfile.Fault{Place: c.PrivateFile(), Err: err}
	}
	return c, c.checkApprovals()
}

// isClosed reports whether the file, or a folder above it, has a mode that keeps some users out.
func isClosed(f Content) bool {
	path, err := filepath.EvalSymlinks(f.Path)
	for needed := uint32(unix.S_IROTH); err == nil && path != "/"; path, needed = filepath.Dir(path), unix.S_IXOTH {
		var st unix.Stat_t
		if unix.Stat(path, &st) != nil || st.Mode&needed == 0 || path == "." {
			return true
		}
	}
	return err != nil
}

func withoutText(err error) error {
	if fault, ok := errors.AsType[*tomlfile.Fault](err); ok {
		return hint.New(fault.Place+": has a mistake, which is not shown to this user", "run imp-client doctor as root")
	}
	return err
}
