package kvenc

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"
)

// A Type is the character that precedes a value.
type Type byte

// The five types. A value is only ever read as the type that it was written as.
const (
	String Type = 's'
	Int    Type = 'i'
	Double Type = 'd'
	Bool   Type = 'b'
	Time   Type = 't'
)

var typeNames = [256]string{
	String: "string",
	Int:    "integer",
	Double: "double",
	Bool:   "boolean",
	Time:   "timestamp",
}

// String returns the type's name, or "" for an unknown type.
func (t Type) String() string { return typeNames[t] }

const (
	timeLayout = "2006-01-02T15:04:05Z"
	maxScalar  = 317 // the length of -DBL_MAX
)

// canonical reports whether the encoder could have written value.
func (t Type) canonical(value []byte) bool {
	if t == String {
		return isText(value)
	}
	if len(value) > maxScalar {
		return false
	}
	s := string(value)
	switch t {
	case Int:
		n, err := strconv.ParseInt(s, 10, 64)
		return err == nil && strconv.FormatInt(n, 10) == s
	case Double:
		f, err := parseDouble(s)
		return err == nil && formatDouble(f) == s
	case Time:
		at, err := time.Parse(timeLayout, s)
		return err == nil && at.Format(timeLayout) == s
	}
	return s == "true" || s == "false"
}

// formatDouble writes f as glibc's printf("%.6f") does.
func formatDouble(f float64) string {
	if math.IsNaN(f) && math.Signbit(f) {
		return "-nan"
	}
	return strings.ToLower(strings.TrimPrefix(strconv.FormatFloat(f, 'f', 6, 64), "+")) // Go has NaN and +Inf
}

func parseDouble(s string) (float64, error) {
	if s == "-nan" {
		return math.Copysign(math.NaN(), -1), nil
	}
	return strconv.ParseFloat(s, 64)
}

// PutString adds a string, which must be UTF-8 without NUL.
func (o *Object) PutString(key, v string) { o.put(key, String, []byte(v)) }

// PutText is PutString without a copy: v must outlive the object.
func (o *Object) PutText(key string, v []byte) { o.put(key, String, v) }

// PutInt adds an integer.
func (o *Object) PutInt(key string, v int64) { o.put(key, Int, strconv.AppendInt(nil, v, 10)) }

// PutDouble adds a double, rounded to six decimals.
func (o *Object) PutDouble(key string, v float64) { o.put(key, Double, []byte(formatDouble(v))) }

// PutBool adds a boolean.
func (o *Object) PutBool(key string, v bool) { o.put(key, Bool, strconv.AppendBool(nil, v)) }

// PutTime adds a timestamp in whole seconds. Its year must have four digits.
func (o *Object) PutTime(key string, v time.Time) {
	o.put(key, Time, v.UTC().AppendFormat(nil, timeLayout))
}

func (o *Object) value(key string, want Type) ([]byte, error) {
	i, ok := o.index[key]
	if !ok {
		return nil, fmt.Errorf("%s %w", key, ErrMissing)
	}
	if got := o.pairs[i].Type; got != want {
		return nil, fmt.Errorf("%s has type %s, not %s", key, got, want)
	}
	return o.pairs[i].Value, nil
}

func get[T any](o *Object, key string, want Type, parse func(string) (T, error)) (zero T, err error) {
	value, err := o.value(key, want)
	if err != nil {
		return zero, err
	}
	return parse(string(value))
}

// Optional reads a key that may be absent, which gives nil. Any other error is kept in failed.
func Optional[T any](get func(string) (T, error), key string, failed *error) *T {
	v, err := get(key)
	if err == nil {
		return &v
	} else if !errors.Is(err, ErrMissing) {
		*failed = err
	}
	return nil
}

// Text returns a string value without copying it.
func (o *Object) Text(key string) ([]byte, error) { return o.value(key, String) }

// String returns a string value.
func (o *Object) String(key string) (string, error) {
	value, err := o.Text(key)
	return string(value), err
}

// Int returns an integer value.
func (o *Object) Int(key string) (int64, error) {
	return get(o, key, Int, func(s string) (int64, error) { return strconv.ParseInt(s, 10, 64) })
}

// Double returns a double value.
func (o *Object) Double(key string) (float64, error) { return get(o, key, Double, parseDouble) }

// Bool returns a boolean value.
func (o *Object) Bool(key string) (bool, error) { return get(o, key, Bool, strconv.ParseBool) }

// Time returns a timestamp value, in UTC.
func (o *Object) Time(key string) (time.Time, error) {
	return get(o, key, Time, func(s string) (time.Time, error) { return time.Parse(timeLayout, s) })
}
