package config

import (
	"cmp"
	"errors"
	"fmt"
	"runtime"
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
func (s Source) Load() (*Config, error) { return s.LoadFor(uint32(unix.Geteuid())) }

// LoadFor is Load with our rights, for a caller who may have fewer. Its error and warnings quote the files only
// if that caller can read them all, or is an allowed owner. With an error, the settings are those of Combine.
func (s Source) LoadFor(caller uint32) (*Config, error) {
	files := s.Read()
	c, err := Combine(files)
	if (err != nil || c.Warnings != nil) && !canReadAll(caller, files) && !c.isOwner(caller) {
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

// canReadAll tries the files with the caller's ids. access(2) would not do, since all
// the monitor's threads but the first have root's real uid. setfsuid(2) changes one thread.
func canReadAll(caller uint32, files []Content) bool {
	if int(caller) == unix.Geteuid() {
		return true // it is not told more than it could read itself
	}
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	gid, _ := unix.SetfsgidRetGid(unix.Getgid())
	defer unix.Setfsgid(gid)
	uid, _ := unix.SetfsuidRetUid(int(caller))
	defer unix.Setfsuid(uid)
	return !slices.ContainsFunc(files, func(f Content) bool {
		fd, err := unix.Open(f.Path, unix.O_RDONLY|unix.O_NONBLOCK|unix.O_NOCTTY|unix.O_CLOEXEC, 0)
		unix.Close(fd)
		return err != nil
	})
}

func (c *Config) isOwner(uid uint32) bool {
	user, err := account.ByID(uid)
	return err == nil && slices.Contains(c.Exec.AllowedUsers, user.Name)
}

func withoutText(err error) error {
	if fault, ok := errors.AsType[*tomlfile.Fault](err); ok {
		return hint.New(fault.Place+": has a mistake, which is not shown to this user", "run imp-client doctor as root")
	}
	return err
}
