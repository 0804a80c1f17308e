package config

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"imp/internal/config/tomlfile"
	"imp/internal/node"
	"imp/internal/node/trust"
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
	}}
}

// Files lists the files in the order of reading. Hidden files are left out, as
// a shell leaves them out: editors keep their locks there. A folder that cannot
// be listed gives an error beside the rest.
func (s Source) Files() (files []File, failed error) {
	for _, p := range s.Patterns {
		dir, pattern := filepath.Split(p.Path)
		names, err := node.List(unix.AT_FDCWD, dir+".", -1)
		if err != nil && err != unix.ENOENT {
			failed = &fs.PathError{Op: "list", Path: dir, Err: err}
		}
		slices.Sort(names)
		found := len(files)
		for _, name := range names {
			if match, _ := filepath.Match(pattern, name); match && !strings.HasPrefix(name, ".") {
				files = append(files, File{dir + name, p.SignOnly})
			}
		}
		// Reading a file checks its folder. With none to read, someone may have removed them.
		if err == nil && len(files) == found && !s.unchecked {
			fd, err := trust.Root.OpenShared("", dir)
			unix.Close(fd)
			failed = cmp.Or(failed, err)
		}
	}
	return files, failed
}

// Load reads every file. There must be one at least, and nobody but root may
// be able to change any.
func (s Source) Load() (*Config, error) {
	files, err := s.Files()
	if err == nil && len(files) == 0 {
		var patterns []string
		for _, p := range s.Patterns {
			patterns = append(patterns, p.Path)
		}
		return nil, errors.New("failed to load configuration: No config file(s) found: " + strings.Join(patterns, ", "))
	}
	c := Default()
	for _, f := range files {
		if err == nil {
			err = s.Apply(f, c)
		}
	}
	if err = cmp.Or(err, c.checkApprovals(), c.CheckPrivate()); err != nil {
		return nil, fmt.Errorf("loading config: %w", err)
	}
	return c, nil
}

// Apply reads one file into c.
func (s Source) Apply(f File, c *Config) error {
	data, err := s.Read(f)
	if err != nil {
		return err
	}
	return c.Merge(f, data)
}

// Read returns a file's content, if its ownership passes.
func (s Source) Read(f File) ([]byte, error) {
	if s.unchecked {
		return os.ReadFile(f.Path)
	}
	fd, err := trust.Root.OpenFile(f.Path, unix.O_RDONLY)
	if err != nil {
		return nil, err
	}
	defer unix.Close(fd)
	data, err := node.ReadAll(fd, tomlfile.MaxSize)
	if err != nil {
		return nil, &fs.PathError{Op: "read", Path: f.Path, Err: err}
	}
	return data, nil
}
