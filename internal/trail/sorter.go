package trail

import (
	"container/heap"
	"slices"
)

const (
	batchRows    = 12 << 10
	minMergeRows = 8 // read at a time from each batch
)

// A rank orders rows, word by word.
type rank [3]uint64

func byID(r *row) rank   { return rank{r.id[0], r.id[1], uint64(r.serial)} }
func byJ(r *row) rank    { return rank{r.j[0], r.j[1]} }
func byTime(r *row) rank { return rank{uint64(r.time) ^ 1<<63, uint64(r.serial)} }

// A ranked is a rank, and the number of the row or of the batch that has it.
type ranked struct {
	rank   rank
	number int
}

func compareRanked(a, b ranked) int {
	i := 0
	for i < len(a.rank)-1 && a.rank[i] == b.rank[i] {
		i++
	}
	switch {
	case a.rank[i] < b.rank[i]:
		return -1
	case a.rank[i] > b.rank[i]:
		return 1
	}
	return 0
}

// A sorter sorts more rows than memory holds: a batch at a time into scratch
// space, from which it merges them.
type sorter struct {
	by      func(*row) rank
	batch   []row
	order   []ranked
	batches rowList
}

func (s *sorter) add(r *row) error {
	if s.batch == nil {
		s.batch, s.order, s.batches.large = make([]row, 0, batchRows), make([]ranked, 0, batchRows), true
	}
	if len(s.batch) == batchRows {
		if err := s.drainBatch(s.batches.add); err != nil {
			return err
		}
	}
	s.batch, s.order = append(s.batch, *r), append(s.order, ranked{s.by(r), len(s.batch)})
	return nil
}

func (s *sorter) drainBatch(visit func(*row) error) error {
	slices.SortFunc(s.order, compareRanked)
	for _, next := range s.order {
		if err := visit(&s.batch[next.number]); err != nil {
			return err
		}
	}
	s.batch, s.order = s.batch[:0], s.order[:0]
	return nil
}

// drain visits all rows in order, and frees their space.
func (s *sorter) drain(visit func(*row) error) error {
	defer s.close()
	if s.batches.len() == 0 {
		return s.drainBatch(visit)
	}
	if err := s.drainBatch(s.batches.add); err != nil {
		return err
	}
	return s.merge(visit)
}

func (s *sorter) merge(visit func(*row) error) (err error) {
	total := s.batches.len()
	count := int((total + batchRows - 1) / batchRows)
	share := max(batchRows/count, minMergeRows)
	space := slices.Grow(s.batch, count*share)[:count*share]
	cursors, firsts, queue := make([]rowCursor, count), make([]*row, count), make(mergeQueue, count)
	for i := range cursors {
		at := int64(i) * batchRows
		cursors[i] = rowCursor{list: &s.batches, at: at, end: min(at+batchRows, total), space: space[i*share:][:share]}
		if firsts[i], err = cursors[i].next(); err != nil {
			return err
		}
		queue[i] = ranked{s.by(firsts[i]), i}
	}
	for heap.Init(&queue); len(queue) > 0; {
		i := queue[0].number
		if err := visit(firsts[i]); err != nil {
			return err
		}
		if firsts[i], err = cursors[i].next(); err != nil {
			return err
		}
		if firsts[i] == nil {
			heap.Pop(&queue)
		} else {
			queue[0].rank = s.by(firsts[i])
			heap.Fix(&queue, 0)
		}
	}
	return nil
}

func (s *sorter) close() {
	s.batches.close()
	s.batch, s.order = nil, nil
}

// A mergeQueue is a heap of the first row of each batch.
type mergeQueue []ranked

func (q *mergeQueue) Len() int           { return len(*q) }
func (q *mergeQueue) Less(i, j int) bool { return compareRanked((*q)[i], (*q)[j]) < 0 }
func (q *mergeQueue) Swap(i, j int)      { (*q)[i], (*q)[j] = (*q)[j], (*q)[i] }
func (q *mergeQueue) Push(x any)         { *q = append(*q, x.(ranked)) }

func (q *mergeQueue) Pop() any {
	*q = (*q)[:len(*q)-1]
	return nil
}
