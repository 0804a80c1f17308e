package scan

import (
	"encoding/binary"
	"math"
	"time"
)

func (o *Outline) packed() ([8]*string, [9]*int64) {
	return [...]*string{(*string)(&o.Event), &o.ID, &o.Host, &o.Command, &o.Name, &o.Shell, &o.Reason, &o.job},
		[...]*int64{
			&o.Owner, &o.User, &o.JobUser, &o.ClaimedUser, &o.Exit, &o.Signal, &o.EndSignal, &o.OOMKills, &o.PeakBytes,
		}
}

// Pack returns what a table shows of the record, at a fifth of its size, and needing no parsing.
// It is for this process alone: no file may keep it.
func (o *Outline) Pack() []byte {
	data := append(make([]byte, 0, 192), 0) // which starts no JSON
	if o.Truncated {
		data[0] = 1
	}
	texts, numbers := o.packed()
	for _, n := range numbers {
		data = binary.AppendVarint(data, *n)
	}
	for _, n := range []int64{o.Time.Unix(), int64(o.Time.Nanosecond()), bitsOf(o.Runtime), bitsOf(o.CPUSeconds)} {
		data = binary.AppendVarint(data, n)
	}
	for _, text := range texts {
		data = appendText(data, *text)
	}
	for _, arg := range o.Args {
		data = appendText(data, arg)
	}
	return data
}

func appendText(data []byte, text string) []byte {
	return append(binary.AppendVarint(data, int64(len(text))), text...)
}

func bitsOf(f float64) int64 { return int64(math.Float64bits(f)) }

// Unpack is the inverse of Pack, and takes nothing else.
func Unpack(data []byte) *Outline {
	o, all, at := &Outline{Truncated: data[0] == 1}, string(data), 1
	number := func() int64 {
		n, size := binary.Varint(data[at:])
		at += size
		return n
	}
	text := func() string {
		size := int(number())
		at += size
		return all[at-size : at]
	}
	texts, numbers := o.packed()
	for _, n := range numbers {
		*n = number()
	}
	o.Time = time.Unix(number(), number())
	o.Runtime, o.CPUSeconds = math.Float64frombits(uint64(number())), math.Float64frombits(uint64(number()))
	for _, field := range texts {
		*field = text()
	}
	o.Args = make([]string, 0, 4)
	for at < len(data) {
		o.Args = append(o.Args, text())
	}
	return o
}
