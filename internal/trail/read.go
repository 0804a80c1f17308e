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

	"imp/internal/trail/scan"
)

// maxWarnings limits the lines spent on damage that is already in the trail.
const maxWarnings = 10

// An input is a *scan.Input or a *storeInput.
type input interface {
	Next(*scan.Outline) error
	IsPipe() bool
	Close()
}

// A reading takes the records of a query's inputs, and warns of the rest.
type reading struct {
	Query
	Totals
	inputs []input
	files  []string // the paths of those that are text, and can be read again
	survey *survey  // nil to take every record
	layout Layout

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
	target, _ := os.Stat(r.Save) // nil unless there is one already
	if saveAt, _ := filepath.Abs(r.Save); r.Save != "" && saveAt == r.OwnTrail {
		return fmt.Errorf("%s is this node's trail; hint: give --save a new file", r.Save)
	}
	for _, in := range found {
		in.Growing = r.Follow
		if stored, _ := isStore(in.Path); !stored || in.IsPipe() { // any fault shows when it is read
			if r.inputs = append(r.inputs, in); !in.IsPipe() {
				r.files = append(r.files, in.Path)
			}
		} else if info, err := os.Stat(in.Path); err != nil || target == nil || !os.SameFile(info, target) {
			r.inputs = append(r.inputs, &storeInput{path: in.Path})
		}
	}
	r.nameStrays()
	return nil
}

// nameStrays warns of rotated files that no input covers.
func (r *reading) nameStrays() {
	named := slices.DeleteFunc(slices.Clone(r.Paths), func(path string) bool { return !slices.Contains(r.files, filepath.Clean(path)) })
	strays := scan.Strays(named, r.files)
	for _, stray := range strays[:min(len(strays), maxWarnings)] {
		r.Warn(stray.Error())
	}
}

func (r *reading) close() {
	for _, in := range r.inputs {
		in.Close()
	}
}

// narrow has read pass over what the filter has no use for, if the inputs can be read twice.
func (r *reading) narrow() {
	if r.Follow || len(r.files) < len(r.inputs) || r.Filter.isZero() {
		return
	}
	if again, err := scan.Inputs(r.files); err == nil {
		r.survey = newSurvey(&r.Filter, again)
	}
}

// unneeded is a scan.Input's Skip.
func (r *reading) unneeded(g scan.Glance) bool {
	host := g.Get(scan.HostField)
	if r.survey.needs(g.Get(scan.IDField), host, g.Get(scan.CredentialField)) {
		return false
	}
	r.Records++
	r.layout.addHost(host)
	r.layout.Jobs = r.layout.Jobs || g.Get(scan.JobField) != nil
	return true
}

// read takes what the inputs hold now. With Follow it leaves pipes to follow.
func (r *reading) read(take func(*scan.Outline) error) error {
	var o scan.Outline
	for _, in := range r.inputs {
		if r.Follow && in.IsPipe() {
			continue
		}
		text, isText := in.(*scan.Input)
		if r.survey != nil {
			text.Skip = r.unneeded
		}
		before := r.Records
		for err := in.Next(&o); err != io.EOF; err = in.Next(&o) {
			if err := r.enter(&o, err, take); err != nil {
				return err
			}
		}
		if r.Follow {
			continue
		}
		if in.Close(); isText && r.Records == before && r.MustExist && !in.IsPipe() {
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
	if r.Records++; r.Progress != nil && r.Records%4096 == 0 {
		r.Progress(r.Records)
	}
	if r.layout.addHost(o.Host); !r.layout.Jobs {
		_, r.layout.Jobs = o.Job()
	}
	if _, known := stepOf[o.Event]; !known {
		r.skip(fmt.Errorf("%w: launch %.64s has the unknown event %.64q", errIgnored, o.ID, o.Event))
		return nil
	}
	if r.survey != nil && !r.survey.needs(o.ID, o.Host, o.Credential) {
		return nil
	}
	return take(o)
}

// follow takes each new record, until ctx ends or all inputs have. Only a pipe ends.
func (r *reading) follow(ctx context.Context, take func(*scan.Outline) error) error {
	r.tell()
	ctx, stop := context.WithCancel(ctx)
	var turn sync.Mutex // to use the reading, which is over once ctx has ended
	defer func() {
		turn.Lock()
		defer turn.Unlock()
		stop()
	}()
	inputs := r.inputs
	r.inputs = nil // each is closed by its watcher
	interval := 100*time.Millisecond + time.Duration(len(inputs))*time.Millisecond
	ended := make(chan error, len(inputs))
	enter := func(o *scan.Outline, err error) error {
		turn.Lock()
		defer turn.Unlock()
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		return r.enter(o, err, take)
	}
	for _, in := range inputs {
		go func() {
			defer in.Close()
			ended <- watch(ctx, in, interval, enter)
		}()
	}
	for range inputs {
		select {
		case err := <-ended:
			if err != nil {
				return err
			}
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
	return nil
}

func watch(ctx context.Context, in input, interval time.Duration, enter func(*scan.Outline, error) error) error {
	for o := new(scan.Outline); ctx.Err() == nil; {
		switch err := in.Next(o); {
		case err != io.EOF:
			if err := enter(o, err); err != nil {
				return err
			}
		case in.IsPipe():
			return nil
		default:
			time.Sleep(interval)
		}
	}
	return context.Cause(ctx)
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
