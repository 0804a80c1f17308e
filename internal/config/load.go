package config

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"imp/internal/config/tomlfile"
	"imp/internal/hint"
	"imp/internal/node/account"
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
// Its error and warnings quote the files only to a caller who can read them all, or is an allowed owner.
func (s Source) Load() (*Config, error) {
	files := s.Read()
	c, err := Combine(files)
	if (err != nil || c.Warnings != nil) && !callerMayKnow(c, files) {
		err = withoutText(err)
		for i, warning := range c.Warnings {
			c.Warnings[i] = withoutText(warning)
		}
	}
	if err != nil {
		return nil, fmt.Errorf("loading config: %w", err)
	}
	return c, nil
}

// Combine merges files, of which there must be one at least. After a fault, c tells only who the owners are.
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

// callerMayKnow judges the real uid, as access(2) does.
func callerMayKnow(c *Config, files []Content) bool {
	if !slices.ContainsFunc(files, func(f Content) bool { return unix.Access(f.Path, unix.R_OK) != nil }) {
		return true
	}
	caller, err := account.ByID(uint32(unix.Getuid()))
	return err == nil && slices.Contains(c.Exec.AllowedUsers, caller.Name)
}

func withoutText(err error) error {
	if fault, ok := errors.AsType[*tomlfile.Fault](err); ok {
		return hint.New(fault.Place+": has a mistake, which is not shown to this user", "run imp-client doctor as root")
	}
	return err
}
