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
	// Skip, if set, says which records to pass over without parsing. Its Glance may be nil.
	Skip func(Glance) bool

	lines   lines
	warned  *Outline // the record that Next has warned of, and not yet given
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

// Next returns the next record. Its errors are those of Reader.Next.
func (in *Input) Next() (*Outline, error) {
	if o := in.warned; o != nil {
		in.warned = nil
		return o, nil
	}
	o, err := in.next()
	if err == nil && !utf8.Valid(o.Raw) {
		in.warned = o
		return nil, in.lines.Blame(ErrNotUTF8)
	}
	return o, err
}

func (in *Input) next() (*Outline, error) {
	o, err := in.printed.next()
	for o == nil && err == nil {
		line, readErr := in.lines.Line()
		last := readErr == io.EOF && !in.Growing
		if last {
			line, readErr = in.lines.rest()
		}
		switch {
		case readErr != nil:
			return nil, readErr
		case line == nil:
			return nil, in.end()
		case in.Skip != nil && in.printed.depth == 0 && in.Skip(GlanceAt(line)):
			continue
		}
		o, err = in.printed.read(line)
		if last && err == errTorn {
			err = errUnfinished
		} else if o == nil && err == nil {
			o, err = in.printed.next()
		}
	}
	if err != nil {
		return nil, in.lines.Blame(err)
	}
	return o, nil
}

func (in *Input) end() error {
	if lack := in.printed.lack(); lack != nil {
		return &Damage{File: in.lines.Blame(lack).File, Cause: lack}
	}
	return io.EOF
}
