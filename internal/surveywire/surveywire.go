// Package surveywire holds the questions by which a sender learns what its
// receivers lack, and their answers. docs/changes.md describes the exchange.
package surveywire

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"time"

	"example.com/flutecast/internal/span"
	"example.com/flutecast/internal/trust"
)

// Paths on the sender's back channel. A file's stamp follows the last two.
const (
	Path        = "/survey"
	OutlinePath = "/outline/"
	ZerosPath   = "/zeros/"
)

// QuestionPurpose stands in place of a path in the MAC of a question.
const QuestionPurpose = "survey question"

// Limits of the exchange.
const (
	MaxQuestion = 16 << 20 // bytes
	MaxAnswer   = 1 << 20  // bytes
	MaxFiles    = 1024     // of each kind, in one question
	MaxSpans    = 1 << 16  // in one answer
	MaxZeros    = 1 << 18  // runs of zeros that one transfer leaves out

	maxID, maxLocation, maxWord = 256, 8 << 10, 64
)

// Timers of the exchange.
const (
	// Hold is the longest that a sender keeps a request waiting.
	Hold = 10 * time.Second
	// Heartbeat is how often a receiver that is working on its answer says so.
	Heartbeat = 500 * time.Millisecond
	// Silence is how long a sender waits for a receiver that says nothing.
	Silence = 3 * time.Second
)

// Patience is how long the other end may take, at most, to read so many bytes from its disk.
func Patience(bytes int64) time.Duration {
	const least, slowestDisk = 30 * time.Second, 5 << 20 // bytes a second
	return least + time.Duration(min(bytes/slowestDisk, 1<<30))*time.Second
}

// Question asks about some of a transfer's files.
type Question struct {
	Number uint64 // rises, from a random start
	Whole  []File // that are sent whole or not at all
	Table  []byte // an FDT of those that may be sent in part; empty if there are none
}

// File names one version of a file.
type File struct {
	Location, Encryption string
	Length               int64
	XXH64, SHA256        []byte
}

// Answer is what one receiver lacks. It also asks for the next question. One that
// does not fit its question says that the receiver lacks everything.
type Answer struct {
	ID      string // of the receiver, as in its reports
	Number  uint64 // of the question; 0 before the first
	Working bool   // the answer is still to come
	Holds   []bool // for each of Question.Whole
	Lacks   []Lack // for each file in Question.Table
}

// Lack is what a receiver lacks of a large file.
type Lack struct {
	Unsure bool // it cannot tell without the file's digest
	Spans  span.Set
}

// UnhashedClaim is what is signed for a file whose digests are still to come. No
// receiver knows its Encryption, so the signature can never vouch for content.
func UnhashedClaim(location, stamp string, length int64, at time.Time) trust.Claim {
	sum := sha256.Sum256([]byte(stamp))
	return trust.Claim{Location: location, Length: length, SHA256: sum[:], Time: at, Encryption: "unhashed"}
}

// Marshal encodes the question. A location leaves out the start that it shares with the one before.
func (q *Question) Marshal() []byte {
	b := binary.AppendUvarint(binary.AppendUvarint(nil, q.Number), uint64(len(q.Whole)))
	var before string
	for i := range q.Whole {
		f, shared := &q.Whole[i], 0
		for shared < min(len(before), len(f.Location)) && before[shared] == f.Location[shared] {
			shared++
		}
		b = appendText(appendText(binary.AppendUvarint(b, uint64(shared)), f.Location[shared:]), f.Encryption)
		b = appendText(appendText(binary.AppendUvarint(b, uint64(f.Length)), f.XXH64), f.SHA256)
		before = f.Location
	}
	return appendText(b, q.Table)
}

// ParseQuestion reads a question, which then points into b.
func ParseQuestion(b []byte) (q Question, err error) {
	r := reader{rest: b}
	q.Number = r.number(1<<64 - 1)
	q.Whole = make([]File, r.number(MaxFiles))
	var before string
	for i := range q.Whole {
		shared := before[:r.number(uint64(len(before)))]
		before = shared + string(r.text(maxLocation-len(shared)))
		q.Whole[i] = File{Location: before, Encryption: string(r.text(maxWord)), Length: int64(r.number(1<<63 - 1)), XXH64: r.text(maxWord), SHA256: r.text(maxWord)}
	}
	q.Table = r.text(MaxQuestion)
	return q, r.end()
}

// Marshal encodes the answer.
func (a *Answer) Marshal() []byte {
	b := appendFlag(binary.AppendUvarint(appendText(nil, a.ID), a.Number), a.Working)
	b = binary.AppendUvarint(b, uint64(len(a.Holds)))
	for _, holds := range a.Holds {
		b = appendFlag(b, holds)
	}
	b = binary.AppendUvarint(b, uint64(len(a.Lacks)))
	for _, lack := range a.Lacks {
		b = appendText(appendFlag(b, lack.Unsure), lack.Spans.Append(nil))
	}
	return b
}

// ParseAnswer reads an answer.
func ParseAnswer(b []byte) (a Answer, err error) {
	r := reader{rest: b}
	a.ID, a.Number, a.Working = string(r.text(maxID)), r.number(1<<64-1), r.flag()
	a.Holds = make([]bool, r.number(MaxFiles))
	for i := range a.Holds {
		a.Holds[i] = r.flag()
	}
	a.Lacks = make([]Lack, r.number(MaxFiles))
	spans := 0
	for i := range a.Lacks {
		lack := &a.Lacks[i]
		lack.Unsure = r.flag()
		lack.Spans, err = span.Parse(r.text(MaxAnswer))
		if spans += len(lack.Spans); err != nil || spans > MaxSpans {
			return Answer{}, errMalformed
		}
	}
	return a, r.end()
}

func appendText[T string | []byte](b []byte, text T) []byte {
	return append(binary.AppendUvarint(b, uint64(len(text))), text...)
}

func appendFlag(b []byte, set bool) []byte {
	if set {
		return append(b, 1)
	}
	return append(b, 0)
}

var errMalformed = errors.New("not a well-formed message of the survey, or one over its limits")

// reader gives zero values after a fault.
type reader struct {
	rest  []byte
	fault bool
}

func (r *reader) number(most uint64) uint64 {
	v, n := binary.Uvarint(r.rest)
	if n <= 0 || v > most {
		*r = reader{fault: true}
		return 0
	}
	r.rest = r.rest[n:]
	return v
}

func (r *reader) flag() bool { return r.number(1) == 1 }

// text returns nil for an empty one.
func (r *reader) text(most int) (text []byte) {
	if n := int(r.number(uint64(most))); n > len(r.rest) {
		*r = reader{fault: true}
	} else if n > 0 {
		text, r.rest = r.rest[:n:n], r.rest[n:]
	}
	return text
}

// end lets a later version add fields.
func (r *reader) end() error {
	if r.fault {
		return errMalformed
	}
	return nil
}
