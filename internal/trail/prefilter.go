package trail

import (
	"bytes"
	"hash/maphash"
	"io"
	"slices"

	"imp/internal/monitor/record"
	"imp/internal/trail/scan"
)

// prefilter returns what tells at a glance that a record is not the first of a selected
// launch, or nil if nothing does. It only saves time: it errs by letting too much through.
func (f *Filter) prefilter() func(scan.Glance) bool {
	switch {
	case len(f.Jobs) > 0:
		return func(g scan.Glance) bool {
			job, has := record.ParseJob(string(g.Get(scan.JobField)))
			return has && !slices.Contains(f.Jobs, job)
		}
	case len(f.IDs) > 0:
		return func(g scan.Glance) bool {
			id := g.Get(scan.IDField)
			return !slices.ContainsFunc(f.IDs, func(start string) bool { return bytes.HasPrefix(id, []byte(start)) })
		}
	case len(f.Users)+len(f.For) > 0:
		var uids [][]byte
		for _, uid := range slices.Concat(f.Users, f.For) {
			uids = append(uids, []byte(":"+decimal(uid)))
		}
		return func(g scan.Glance) bool {
			return !slices.ContainsFunc(uids, func(uid []byte) bool { return bytes.Contains(g, uid) })
		}
	case f.HasTime() && !f.Running:
		return func(g scan.Glance) bool {
			when := g.Time()
			return !when.IsZero() && (when.Before(f.Since) || !f.Until.IsZero() && !when.Before(f.Until))
		}
	case f.Hosts != nil:
		return func(g scan.Glance) bool { return !f.Hosts.Has(g.Get(scan.HostField)) }
	}
	return nil
}

// maxCandidates bounds their memory. A filter that lets more through gains little from them.
const maxCandidates = 400_000

// candidates are the hashes of the ids, hosts and Js that a prefilter lets through. A second
// reading takes only their records, so a short listing is quick, and needs no disk.
type candidates map[uint64]bool

var seed = maphash.MakeSeed()

// findCandidates returns nil if there are too many. It leaves faults to the second reading.
func findCandidates(rulesOut func(scan.Glance) bool, inputs []*scan.Input) candidates {
	found := candidates{}
	skip := func(g scan.Glance) bool { return g != nil && rulesOut(g) }
	for _, in := range inputs {
		defer in.Close()
		in.Skip = skip
		for o, err := in.Next(); err != io.EOF; o, err = in.Next() {
			if err != nil && !skippable(err) || len(found) > maxCandidates {
				return nil
			} else if err == nil && !skip(scan.GlanceAt(o.Raw)) {
				found[maphash.String(seed, o.ID)], found[maphash.String(seed, o.Host)] = true, true
				found[hashOfJ([]byte(o.Host), []byte(o.Credential))] = true
			}
		}
		in.Close()
	}
	return found
}

func hashOfJ(host, credential []byte) uint64 {
	return maphash.Bytes(seed, credential) - maphash.Bytes(seed, host)
}

func (c candidates) has(text []byte) bool { return c[maphash.Bytes(seed, text)] }

// needs reports whether a record is a candidate's, or counts among the runs of one's J.
func (c candidates) needs(id, host, credential []byte) bool {
	hash := maphash.Bytes(seed, id)
	sameJ := len(credential) > 0 && c[hashOfJ(host, credential)]
	if sameJ && len(c) < 2*maxCandidates { // its refusal may lack the credential, and still means that this was no run
		c[hash] = true
	}
	return sameJ || c[hash]
}
