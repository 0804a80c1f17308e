package trail

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"imp/internal/hint"
	"imp/internal/trail/scan"
)

// maxWarnings limits the lines spent on damage that is already in the trail.
const maxWarnings = 10

// An input is a *scan.Input or a *storeReader.
type input interface {
	Next() (*scan.Outline, error)
	IsPipe() bool
	Close()
}

// A reading takes the records of a query's inputs, and warns of the rest.
type reading struct {
	Query
	Totals
	inputs     []input
	known      map[string]bool // their paths
	files      []string        // the paths of those that are text, and can be read again
	folders    []string        // among the query's paths
	lastFault  string          // in listing those
	candidates candidates      // nil to take every record
	layout     Layout

	warning  sync.Mutex // a saver warns in its own time
	warnings []string
	untold   int64
	live     bool // each is told at once
}

func (r *reading) open() error {
	found, err := scan.Inputs(r.Paths)
	if err != nil {
		return err
	}
	if saveAt, _ := filepath.Abs(r.Save); r.Save != "" && saveAt == r.OwnTrail {
		return hint.New(r.Save+" is this node's trail", "give --save a new file")
	}
	r.known = map[string]bool{}
	r.add(found)
	var named []string
	for _, path := range r.Paths {
		if info, err := os.Stat(path); err == nil && info.IsDir() {
			r.folders = append(r.folders, path)
		} else if slices.Contains(r.files, filepath.Clean(path)) {
			named = append(named, path)
		}
	}
	strays := scan.Strays(named, r.files)
	for _, stray := range strays[:min(len(strays), maxWarnings)] {
		r.Warn(stray.Error())
	}
	return nil
}

// add leaves out the store that is saved to.
func (r *reading) add(found []*scan.Input) {
	target, _ := os.Stat(r.Save)
	for _, in := range found {
		in.Growing, r.known[in.Path] = r.Follow, true
		if in.IsPipe() {
			r.inputs = append(r.inputs, in)
		} else if info, _ := os.Stat(in.Path); os.SameFile(info, target) {
			continue
		} else if store := findStore(in.Path); store != nil {
			r.inputs = append(r.inputs, store)
		} else {
			r.inputs, r.files = append(r.inputs, in), append(r.files, in.Path)
		}
	}
}

// lookAgain adds the trails that have come to the folders. A rotated file that was taken
// for a trail, because the live file was missing, gives way to that file.
func (r *reading) lookAgain() {
	for _, folder := range r.folders {
		found, err := scan.Inputs([]string{folder})
		if err != nil && err.Error() != r.lastFault {
			r.lastFault = err.Error()
			r.skip(fmt.Errorf("new trails are not seen: %w", err))
		}
		r.add(slices.DeleteFunc(found, func(in *scan.Input) bool {
			return r.known[in.Path] || scan.BelongsToOne(in.Path, r.known)
		}))
	}
	r.inputs = slices.DeleteFunc(r.inputs, func(in input) bool {
		text, isText := in.(*scan.Input)
		replaced := isText && !slices.Contains(r.Paths, text.Path) && scan.BelongsToOne(text.Path, r.known)
		if replaced {
			in.Close()
		}
		return replaced
	})
}

func (r *reading) close() {
	for _, in := range r.inputs {
		in.Close()
	}
}

// narrow has read pass over what the filter has no use for, if the inputs can be read twice.
func (r *reading) narrow(passed func(scan.Glance)) {
	rulesOut := r.Filter.prefilter()
	if r.Follow || len(r.files) < len(r.inputs) || rulesOut == nil {
		return
	}
	if again, err := scan.Inputs(r.files); err == nil {
		r.candidates = findCandidates(rulesOut, again)
	}
	for _, in := range r.inputs {
		in.(*scan.Input).Skip = func(g scan.Glance) bool {
			if r.candidates == nil || g == nil || !g.IsWhole() {
				return false
			}
			id, host := g.Get(scan.IDField), g.Get(scan.HostField)
			near := r.candidates.has(host) // only then can its J or its boot matter
			if r.candidates.has(id) || near && r.candidates.needs(id, host, g.Get(scan.CredentialField)) {
				return false
			} else if near {
				passed(g)
			}
			r.Records++
			r.layout.addHost(host)
			r.layout.Jobs = r.layout.Jobs || g.Get(scan.JobField) != nil
			return true
		}
	}
}

// read takes what the inputs hold now. With Follow it leaves pipes to follow.
func (r *reading) read(take func(*scan.Outline) error) error {
	for _, in := range r.inputs {
		if r.Follow && in.IsPipe() {
			continue
		}
		before := r.Records
		for o, err := in.Next(); err != io.EOF; o, err = in.Next() {
			if err := r.enter(o, err, take); err != nil {
				return err
			}
		}
		if r.Follow {
			continue
		}
		in.Close()
		if text, isText := in.(*scan.Input); isText && r.Records == before && r.MustExist && !in.IsPipe() {
			if _, err := os.Stat(text.Path); err != nil {
				return err
			}
		}
	}
	if r.Follow { // what is yet to come may need any column
		r.layout.Jobs, r.layout.Hosts = true, r.layout.Hosts || len(r.files) != 1 || len(r.inputs) > 1
	} else if r.Records == 0 && len(r.warnings) > 0 {
		cause := r.warnings[0] // no saver has a record to warn of
		r.warnings, r.untold = nil, 0
		return fmt.Errorf("no audit records found: %s", cause)
	}
	return nil
}

// enter deals with what an input gave.
func (r *reading) enter(o *scan.Outline, err error, take func(*scan.Outline) error) error {
	if skippable(err) {
		r.skip(err)
		return nil
	} else if err != nil {
		return err
	}
	r.Records++
	if r.Progress != nil && r.Records%4096 == 0 {
		r.Progress(r.Records)
	}
	r.layout.addHost([]byte(o.Host))
	if !r.layout.Jobs {
		_, r.layout.Jobs = o.Job()
	}
	if _, known := stepOf[o.Event]; !known {
		r.skip(fmt.Errorf("record ignored: launch %.64s has the unknown event %.64q", o.ID, o.Event))
		return nil
	}
	if r.candidates != nil { // for a record that Skip could not judge
		r.candidates.needs([]byte(o.ID), []byte(o.Host), []byte(o.Credential))
	}
	return take(o)
}

// follow takes each new record, until ctx ends, or the inputs are pipes that have all ended.
func (r *reading) follow(ctx context.Context, take func(*scan.Outline) error) error {
	r.tell()
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	type arrival struct {
		record *scan.Outline
		err    error
	}
	piped, pipes := make(chan arrival), 0
	for _, in := range r.inputs {
		if !in.IsPipe() {
			continue
		}
		pipes++
		go func() {
			for next := (arrival{}); next.err != io.EOF; {
				next.record, next.err = in.Next()
				select {
				case piped <- next:
				case <-ctx.Done():
					return
				}
			}
		}()
	}
	endless := pipes < len(r.inputs) || len(r.folders) > 0
	poll := time.Tick(100*time.Millisecond + time.Duration(len(r.inputs))*time.Millisecond)
	for err := error(nil); endless || pipes > 0; {
		select {
		case next := <-piped:
			if next.err == io.EOF {
				pipes--
			} else {
				err = r.enter(next.record, next.err, take)
			}
		case <-poll:
			r.lookAgain()
			err = r.read(take)
		case <-ctx.Done():
			err = context.Cause(ctx)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func skippable(err error) bool {
	_, damaged := errors.AsType[*scan.Damage](err)
	return damaged
}

// skip warns, or notes a warning for tell.
func (r *reading) skip(cause error) {
	r.warning.Lock()
	defer r.warning.Unlock()
	switch {
	case r.live:
		r.Warn(cause.Error())
	case len(r.warnings) < maxWarnings:
		r.warnings = append(r.warnings, cause.Error())
	default:
		r.untold++
	}
}

// tell gives the warnings so far, and has later ones given at once.
func (r *reading) tell() {
	r.warning.Lock()
	defer r.warning.Unlock()
	for _, text := range r.warnings {
		r.Warn(text)
	}
	if r.untold > 0 {
		r.Warn(fmt.Sprintf("%d more parts of the trail were passed over", r.untold))
	}
	r.warnings, r.untold, r.live = nil, 0, true
}
