package mcast

import (
	"encoding/binary"
	"testing"
)

func TestQueueHoldsItsBytesOfATrickle(t *testing.T) {
	const bytes, size = 4 << 20, 1400
	q := newQueue(bytes)
	datagram, count := make([]byte, size), uint32(0)
	for ; q.makeRoom(); count++ {
		q.begin(nil)
		binary.BigEndian.PutUint32(datagram, count)
		q.add(Datagrams{Data: datagram})
		q.commit(nil)
	}
	if held := int(count) * size; held < bytes || held > bytes+2*chunkSize {
		t.Errorf("a queue of %d bytes held %d", bytes, held)
	}

	begun := make(chan bool)
	go func() { begun <- q.begin(nil) }()
	for want := range count {
		b := <-q.batches
		if got := binary.BigEndian.Uint32(b.Items[0].Data); got != want {
			t.Fatalf("got datagram %d, want %d", got, want)
		}
		b.Release()
	}
	if !<-begun {
		t.Error("the reader did not go on")
	}
}

func TestLargeReadsStayInPlaceAndMemoryIsReused(t *testing.T) {
	q := newQueue(defaultQueueBytes)
	var first *byte
	for range 100 {
		q.begin(nil)
		room := q.room()
		q.adopt(Datagrams{Data: room[:60000], Segment: 1500})
		q.adopt(Datagrams{Data: room[slotSize:][:60000], Segment: 1500})
		q.commit(nil)
		if first == nil {
			first = &room[0]
		}
		b := <-q.batches
		if &b.Items[0].Data[0] != first || &b.Items[1].Data[0] != &room[slotSize] {
			t.Fatal("the data moved")
		}
		b.Release()
	}
}
