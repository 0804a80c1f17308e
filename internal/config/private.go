package config

import (
	"fmt"
	"maps"
	"path"
	"slices"
	"strconv"
	"strings"

	"imp/internal/config/tomlfile"
	"imp/internal/hint"
)

// Private is the [exec.private] table. Its paths are absolute and clean.
type Private struct {
	Dirs    []string
	Backing map[string]string // by dir: the folder below which its files are kept
	Size    map[string]string // by dir: such as "8M" or "50%"
	IPC     bool
}

// IsUsed reports whether a job gets anything of its own.
func (p Private) IsUsed() bool { return len(p.Dirs) > 0 || p.IPC }

// amend replaces each key that t has.
func (p *Private) amend(t *tomlfile.Table) {
	p.Dirs = slices.Clone(t.Strings("dirs", p.Dirs))
	for i, dir := range p.Dirs {
		dir = path.Clean(absolute(t, "dirs", dir))
		overlaps := func(other string) bool { return isWithin(dir, other) || isWithin(other, dir) }
		if dir == "/" || slices.ContainsFunc(p.Dirs[:i], overlaps) {
			t.Fail("dirs", fmt.Sprintf("%q is /, or overlaps another of them", dir))
		}
		p.Dirs[i] = dir
	}
	p.Backing = byDir(t, "backing", p.Backing, decodeBacking)
	p.Size = byDir(t, "size", p.Size, decodeSize)
	p.IPC = t.Bool("ipc", p.IPC)
	t.RefuseUnknown()
}

func isWithin(inner, outer string) bool { return strings.HasPrefix(inner+"/", outer+"/") }

// byDir decodes a table whose keys are folders. An empty one gives nil.
func byDir(
	t *tomlfile.Table, key string, fallback map[string]string, decode func(*tomlfile.Table, string) string,
) map[string]string {
	if t.Has(key) && !t.HasTable(key) {
		t.Fail(key, fmt.Sprintf(`must name the folder that it is for, as in %s = { "/tmp" = "..." }`, key))
	}
	table := t.Table(key)
	if table == nil {
		return fallback
	}
	values := map[string]string{}
	for _, dir := range table.Keys() {
		if values[path.Clean(dir)] != "" {
			table.Fail(dir, "is there twice")
		}
		values[path.Clean(dir)] = decode(table, dir)
	}
	if len(values) == 0 {
		return nil
	}
	return values
}

func decodeBacking(t *tomlfile.Table, dir string) string {
	return path.Clean(absolute(t, dir, t.String(dir, "")))
}

func decodeSize(t *tomlfile.Table, dir string) string {
	size := t.String(dir, "")
	if !isSize(size) {
		const form = `write a whole number above 0 and K, M, G or T, as in "16G", or a share up to "100%"`
		t.Refuse(dir, hint.New(fmt.Sprintf("%q is no size", size), form))
	}
	return size
}

// isSize refuses what tmpfs would misread: 0 is no limit to it, 010 is octal, and a huge number wraps around.
func isSize(text string) bool {
	unit := strings.TrimLeft(text, "0123456789")
	most := map[string]uint64{"%": 100, "K": 1 << 50, "M": 1 << 40, "G": 1 << 30, "T": 1 << 20}[strings.ToUpper(unit)]
	number, err := strconv.ParseUint(strings.TrimSuffix(text, unit), 10, 64)
	return err == nil && len(unit) == 1 && text[0] != '0' && number <= most
}

// PrivateFile returns the last file that has [exec.private].
func (c *Config) PrivateFile() string { return c.Origin("exec.private") }

// CheckPrivate compares the keys of [exec.private], which may come from several files.
func (c *Config) CheckPrivate() error {
	p := c.Exec.Private
	fail := func(key, format string, args ...any) error {
		return fmt.Errorf("%s: exec.private.%s: %s", c.PrivateFile(), key, fmt.Sprintf(format, args...))
	}
	for _, dir := range slices.Sorted(maps.Keys(p.Backing)) {
		if !slices.Contains(p.Dirs, dir) {
			return fail("backing", "%q is not one of exec.private.dirs", dir)
		}
		if i := slices.IndexFunc(p.Dirs, func(other string) bool { return isWithin(p.Backing[dir], other) }); i >= 0 {
			cause := fail("backing", "%q lies in the private folder %q", p.Backing[dir], p.Dirs[i])
			return hint.Add(cause, "choose a folder outside it")
		}
	}
	for _, dir := range slices.Sorted(maps.Keys(p.Size)) {
		if !slices.Contains(p.Dirs, dir) {
			return fail("size", "%q is not one of exec.private.dirs", dir)
		}
	}
	return nil
}
