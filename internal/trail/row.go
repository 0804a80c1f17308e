package trail

import (
	"encoding/binary"
	"slices"
)

// A row is what is known of one launch: from one record, or from several joined.
// A launch's close is its end or its refusal.
type row struct {
	id, j        key
	start, close span
	time         int64  // of the first record, in microseconds
	serial       int64  // of that record, among all that were read
	runs         uint32 // of its J
	flags        flags
}

type flags uint32

const (
	started flags = 1 << iota
	closed
	refused
	admitted // the filter admits the first record
	excluded // but its close rules the launch out
	copied   // the record may well come twice
)

func (r *row) is(f flags) bool { return r.flags&f != 0 }
func (r *row) wanted() bool    { return r.is(admitted) && !r.is(excluded) }

// counts reports whether the launch is a run of its J.
func (r *row) counts() bool { return r.j != key{} && !r.is(refused) }

// join adds the row of one record, unless r has a record of that kind.
func (r *row) join(one *row) (joined bool) {
	switch {
	case r.flags == 0:
		*r = *one
	case r.is(one.flags & (started | closed)):
		return false
	case one.is(started):
		r.start, r.time, r.serial = one.start, one.time, one.serial
		r.flags = r.flags&^admitted | one.flags
		if one.j != (key{}) {
			r.j = one.j
		}
	default:
		r.close, r.runs = one.close, one.runs
		r.flags |= one.flags &^ admitted
		if r.j == (key{}) {
			r.j = one.j
		}
	}
	return true
}

// A span is a record's place in a scratch: its offset, and then its size in
// sizeBits. It is zero if the record was not kept.
type span uint64

const sizeBits = 23

func spanOf(at int64, size int) span { return span(at)<<sizeBits | span(size) }
func (s span) at() int64             { return int64(s >> sizeBits) }
func (s span) size() int             { return int(s & (1<<sizeBits - 1)) }

const rowSize = 9 * 8

func (r *row) encode() (b [rowSize]byte) {
	for i, word := range [...]uint64{
		r.id[0], r.id[1], r.j[0], r.j[1], uint64(r.start), uint64(r.close),
		uint64(r.time), uint64(r.serial), uint64(r.runs)<<32 | uint64(r.flags),
	} {
		binary.LittleEndian.PutUint64(b[8*i:], word)
	}
	return b
}

func (r *row) decode(b *[rowSize]byte) {
	word := func(i int) uint64 { return binary.LittleEndian.Uint64(b[8*i:]) }
	r.id, r.j, r.start, r.close = key{word(0), word(1)}, key{word(2), word(3)}, span(word(4)), span(word(5))
	r.time, r.serial, r.runs, r.flags = int64(word(6)), int64(word(7)), uint32(word(8)>>32), flags(word(8))
}

// A rowList is rows in scratch space.
type rowList struct {
	scratch
	block []byte
}

func (l *rowList) len() int64 { return l.size() / rowSize }

func (l *rowList) add(r *row) error { return l.set(l.len(), r) }

func (l *rowList) set(number int64, r *row) error {
	encoded := r.encode()
	return l.write(encoded[:], number*rowSize)
}

// get fills rows, starting with that number.
func (l *rowList) get(rows []row, number int64) error {
	l.block = slices.Grow(l.block[:0], len(rows)*rowSize)[:len(rows)*rowSize]
	err := l.read(l.block, number*rowSize)
	for i := range rows {
		rows[i].decode((*[rowSize]byte)(l.block[i*rowSize:]))
	}
	return err
}

// A rowCursor reads a stretch of a rowList.
type rowCursor struct {
	list     *rowList
	at, end  int64
	space    []row
	buffered []row
}

// next returns nil after the last row.
func (c *rowCursor) next() (*row, error) {
	if len(c.buffered) == 0 {
		if c.at == c.end {
			return nil, nil
		}
		c.buffered = c.space[:min(int64(len(c.space)), c.end-c.at)]
		if err := c.list.get(c.buffered, c.at); err != nil {
			return nil, err
		}
		c.at += int64(len(c.buffered))
	}
	r := &c.buffered[0]
	c.buffered = c.buffered[1:]
	return r, nil
}

// each visits the rows in order, with space as its buffer.
func (l *rowList) each(space []row, visit func(*row) error) error {
	for c := (rowCursor{list: l, end: l.len(), space: space}); ; {
		r, err := c.next()
		if r == nil {
			return err
		}
		if err := visit(r); err != nil {
			return err
		}
	}
}
