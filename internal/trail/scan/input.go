package scan

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"unicode/utf8"
)

// Stdin is the path that stands for standard input.
const Stdin = "-"

// maxPrinted is the longest line of an Input. A gateway's page is one line.
const maxPrinted = 4 << 20

var errUnfinished = errors.New("the last line is unfinished")

// lines is a Reader or a pipe.
type lines interface {
	Line() ([]byte, error)
	Blame(cause error) *Damage
	rest() ([]byte, error)
	Close()
}

// An Input gives the records of a trail or a pipe, be they bare or as one of our
// programs printed them.
type Input struct {
	Path    string
	Growing bool // it is being followed, so a last line without LF is not yet whole
	// Skip, if set, says which records to pass over without parsing.
	Skip func(Glance) bool

	lines   lines
	warned  bool // of the record that Next has read and not yet given
	printed unwrapper
}

// Inputs prepares to read trails, folders of trails, pipes and Stdin. A path at
// which there is nothing is a trail that is empty so far.
func Inputs(paths []string) (inputs []*Input, err error) {
	folders, seen := map[string]*folder{}, map[string]bool{}
	addTrail := func(path string) {
		dir := filepath.Dir(path)
		if folders[dir] == nil {
			folders[dir] = new(folder)
		}
		if !seen[path] {
			seen[path] = true
			inputs = append(inputs, &Input{Path: path, lines: &Reader{path: path, limit: maxPrinted, folder: folders[dir]}})
		}
	}
	for _, path := range paths {
		if path == Stdin {
			inputs = append(inputs, &Input{Path: path, lines: &pipe{source: source{file: os.Stdin}}})
			continue
		}
		switch info, err := os.Stat(path); {
		case err == nil && info.IsDir():
			trails, err := trailsIn(path, []fs.FileInfo{info})
			if err != nil {
				return inputs, err
			} else if len(trails) == 0 {
				return inputs, fmt.Errorf("the folder %s holds no files", path)
			}
			for _, trail := range trails {
				addTrail(trail)
			}
		case err == nil && info.Mode().Type() == fs.ModeNamedPipe:
			p, err := openPipe(path)
			if err != nil {
				return inputs, err
			}
			inputs = append(inputs, &Input{Path: path, lines: p})
		default: // any fault shows when it is read
			addTrail(filepath.Clean(path))
		}
	}
	return inputs, nil
}

// IsPipe reports whether Next waits for more, and io.EOF is final.
func (in *Input) IsPipe() bool {
	_, is := in.lines.(*pipe)
	return is
}

// Close releases the files.
func (in *Input) Close() { in.lines.Close() }

// Next reads a record into o, which must be the same at each call, and holds until
// the next. Its errors are those of Reader.Next.
func (in *Input) Next(o *Outline) error {
	if in.warned {
		in.warned = false
		return nil
	}
	err := in.next(o)
	if err == nil && !utf8.Valid(o.Raw) {
		in.warned = true
		return in.lines.Blame(ErrNotUTF8)
	}
	return err
}

func (in *Input) next(o *Outline) error {
	for {
		if found, err := in.printed.next(o); err != nil {
			return in.lines.Blame(err)
		} else if found {
			return nil
		}
		line, err := in.lines.Line()
		last := false
		if err == io.EOF && !in.Growing {
			if line, err = in.lines.rest(); line == nil && err == nil {
				return in.end()
			}
			last = true
		}
		if err != nil {
			return err
		}
		if in.Skip != nil && in.printed.depth == 0 {
			if g := GlanceAt(line); g != nil && in.Skip(g) {
				continue
			}
		}
		switch found, err := in.printed.read(line, o); {
		case last && err == errTorn:
			return in.lines.Blame(errUnfinished)
		case err != nil:
			return in.lines.Blame(err)
		case found:
			return nil
		}
	}
}

func (in *Input) end() error {
	if lack := in.printed.lack(); lack != nil {
		return &Damage{File: in.lines.Blame(lack).File, Cause: lack}
	}
	return io.EOF
}
