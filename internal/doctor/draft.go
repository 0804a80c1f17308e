package doctor

import (
	"cmp"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"imp/internal/cli"
	"imp/internal/config"
	"imp/internal/config/tomlfile"
	"imp/internal/doctor/checklist"
	"imp/internal/hint"
)

// ExamineDraft checks the config as it would be with the file at path, or stdin for "-", installed as target.
// With no target, a file that is installed stays in its place, and any other stands for imp.toml.
// On a machine with no config, it checks the file alone.
func (n Node) ExamineDraft(path, target string) (*checklist.List, error) {
	place, err := n.placeOf(cmp.Or(target, path))
	if err != nil && target != "" {
		return nil, err
	} else if err != nil {
		place = config.File{Path: mainFile()}
	}
	data, err := cli.ReadInput(path, tomlfile.MaxSize, fmt.Errorf("%s: larger than the limit of 4 MiB", path))
	if err != nil {
		return nil, err
	}
	e := &exam{Node: n, config: config.Default()}
	draft, installed := config.File{Path: path, SignOnly: place.SignOnly}, n.Source.Read()
	switch {
	case !isSound(e.Check("config"), draft, data):
	case len(installed) == 0:
		if target != "" {
			draft = place
		}
		e.partial = true
		e.readConfig([]config.Content{{File: draft, Data: data}})
		e.findFlux()
		e.checkSettings()
	default:
		e.Check("config").Add(ok, "%s is checked as %s", path, place.Path)
		e.readConfig(n.withFile(installed, config.Content{File: place, Data: data}))
		e.checkReplacements()
		e.checkKeepsFluxShell(installed)
		e.findFlux()
		e.checkSettings()
		e.checkFlux()
	}
	return &e.List, nil
}

// rank returns the index of the pattern under which the IMP would read path, or -1.
func (n Node) rank(path string) int {
	return slices.IndexFunc(n.Source.Patterns, func(p config.File) bool {
		match, _ := filepath.Match(filepath.Base(p.Path), filepath.Base(path))
		return filepath.Dir(p.Path) == filepath.Dir(path) && (match || strings.HasSuffix(path, "/"))
	})
}

func (n Node) placeOf(target string) (config.File, error) {
	path, err := filepath.Abs(target)
	if err != nil {
		return config.File{}, err
	}
	rank := n.rank(path)
	if rank < 0 || strings.HasPrefix(filepath.Base(path), ".") {
		return config.File{}, hint.New("the IMP would not read "+path, "name a path such as "+ownFolder()+"/NAME.toml")
	}
	return config.File{Path: path, SignOnly: n.Source.Patterns[rank].SignOnly}, nil
}

// withFile returns files with one added or replaced, in the order of reading.
func (n Node) withFile(files []config.Content, file config.Content) []config.Content {
	files = slices.DeleteFunc(slices.Clone(files), func(f config.Content) bool { return f.Path == file.Path })
	files = append(files, file)
	slices.SortFunc(files, func(a, b config.Content) int {
		return cmp.Or(cmp.Compare(n.rank(a.Path), n.rank(b.Path)), cmp.Compare(a.Path, b.Path))
	})
	return files
}

// checkKeepsFluxShell fails a draft that takes Flux's job shell away, even on a node with no config of Flux's.
func (e *exam) checkKeepsFluxShell(installed []config.Content) {
	isFluxShell := func(path string) bool { return filepath.Base(path) == "flux-shell" }
	now, err := config.Combine(installed)
	had := slices.IndexFunc(now.Exec.AllowedShells, isFluxShell)
	if err != nil || had < 0 || !e.knows("exec") || slices.ContainsFunc(e.config.Exec.AllowedShells, isFluxShell) {
		return
	}
	shell := now.Exec.AllowedShells[had]
	shells := append([]string{shell}, e.config.Exec.AllowedShells...)
	e.Check("exec").Add(fault, "exec.allowed-shells would lose %s, so every job of Flux's would be refused", shell).
		Hint("in %s, set allowed-shells = %s", e.origin("exec"), tomlList(shells))
}
