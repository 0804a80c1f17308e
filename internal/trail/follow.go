package trail

import (
	"cmp"
	"context"
	"io"
	"sync"
	"time"

	"imp/internal/trail/scan"
)

// A register holds launches so that one more record can be joined at once, which
// a ledger cannot do. That costs more for each, so it serves only to follow.
type register struct {
	rows   rowList
	rowOf  index // id to row number, from 1
	runsOf index // J to how often it ran
}

func (g *register) close() {
	g.rows.close()
	g.rowOf.space.close()
	g.runsOf.space.close()
}

// find returns a launch and its number. One that is new is empty, and must be put.
func (g *register) find(id key) (r row, number int64, err error) {
	number, err = g.rowOf.update(id, func(known int64) int64 { return cmp.Or(known, g.rows.len()+1) })
	var found [1]row
	if err == nil && number <= g.rows.len() {
		err = g.rows.get(found[:], number-1)
	}
	return found[0], number, err
}

// put replaces a launch that was as before.
func (g *register) put(number int64, before, r *row) error {
	return cmp.Or(g.count(before, -1), g.count(r, +1), g.rows.set(number-1, r))
}

func (g *register) count(r *row, change int64) (err error) {
	if r.counts() {
		_, err = g.runsOf.update(r.j, func(runs int64) int64 { return runs + change })
	}
	return err
}

func (g *register) add(r *row) error {
	before, number, err := g.find(r.id)
	if err != nil {
		return err
	}
	return g.put(number, &before, r)
}

// follow lists a launch for each new record, until ctx ends or all inputs have.
func (l *listing) follow(ctx context.Context) error {
	ctx, stop := context.WithCancel(ctx)
	var turn sync.Mutex // to use the listing, which is over once ctx has ended
	defer func() {
		turn.Lock()
		defer turn.Unlock()
		stop()
	}()
	interval := 100*time.Millisecond + time.Duration(len(l.inputs))*time.Millisecond
	ended := make(chan error, len(l.inputs))
	for _, in := range l.inputs {
		go func() {
			defer in.Close()
			ended <- watch(ctx, in, interval, func(o *scan.Outline, err error) error {
				turn.Lock()
				defer turn.Unlock()
				if ctx.Err() != nil {
					return ctx.Err()
				}
				return l.update(o, err)
			})
		}()
	}
	for range l.inputs {
		select {
		case err := <-ended:
			if err != nil {
				return err
			}
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

// watch passes on whatever in gives. It ends without error only if a pipe does.
func watch(ctx context.Context, in *scan.Input, interval time.Duration, pass func(*scan.Outline, error) error) error {
	var o scan.Outline
	for ctx.Err() == nil {
		switch err := in.Next(&o); {
		case err != io.EOF:
			if err := pass(&o, err); err != nil {
				return err
			}
		case in.IsPipe():
			return nil
		default:
			time.Sleep(interval)
		}
	}
	return ctx.Err()
}

// update takes what an input gave.
func (l *listing) update(o *scan.Outline, err error) error {
	if err == nil {
		err = l.showAfresh(o)
	}
	if skippable(err) {
		l.skipped++
		l.Warn(err.Error())
		return nil
	}
	return cmp.Or(err, l.out.Flush())
}

func (l *listing) showAfresh(o *scan.Outline) error {
	one, err := l.enter(o)
	if err != nil {
		return err
	}
	before, number, err := l.register.find(one.id)
	if err != nil {
		return err
	}
	launch := before
	if joined, err := l.ledger.join(&launch, &one); !joined {
		return err
	}
	if err := l.register.put(number, &before, &launch); err != nil || !launch.wanted() {
		return err
	}
	if launch.j != (key{}) {
		runs, err := l.register.runsOf.get(launch.j)
		if err != nil {
			return err
		}
		launch.runs = max(launch.runs, uint32(runs))
	}
	return l.show(&launch)
}
