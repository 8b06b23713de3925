package surveywire

import (
	"reflect"
	"testing"

	"example.com/flutecast/internal/span"
)

var (
	question = Question{Number: 1 << 60, Table: []byte("<FDT-Instance/>"), Whole: []File{
		{Location: "file:///a/one", Length: 1, XXH64: []byte{2}},
		{Location: "file:///a/other", Encryption: "age", XXH64: []byte{3}, SHA256: []byte{4}},
	}}
	answer = Answer{ID: "r", Number: 7, Working: true, Holds: []bool{true, false}, Lacks: []Lack{{Unsure: true}, {Spans: span.All(9)}}}
)

func TestMessagesAreReadWholeOrNotAtAll(t *testing.T) {
	q, a := question.Marshal(), answer.Marshal()
	if got, err := ParseQuestion(q); err != nil || !reflect.DeepEqual(got, question) {
		t.Errorf("%+v, %v", got, err)
	}
	if got, err := ParseAnswer(a); err != nil || !reflect.DeepEqual(got, answer) {
		t.Errorf("%+v, %v", got, err)
	}
	for n := range q {
		if _, err := ParseQuestion(q[:n]); err == nil {
			t.Errorf("%d bytes pass for a question", n)
		}
	}
	for n := range a {
		if _, err := ParseAnswer(a[:n]); err == nil {
			t.Errorf("%d bytes pass for an answer", n)
		}
	}
	if _, err := ParseAnswer((&Answer{Holds: make([]bool, MaxFiles+1)}).Marshal()); err == nil {
		t.Error("an answer over the limit passes")
	}
}

func FuzzParse(f *testing.F) {
	f.Add(question.Marshal())
	f.Add(answer.Marshal())
	f.Fuzz(func(t *testing.T, b []byte) {
		if q, err := ParseQuestion(b); err == nil {
			if again, err := ParseQuestion(q.Marshal()); err != nil || !reflect.DeepEqual(again, q) {
				t.Fatal(q, again, err)
			}
		}
		if a, err := ParseAnswer(b); err == nil {
			if again, err := ParseAnswer(a.Marshal()); err != nil || !reflect.DeepEqual(again, a) {
				t.Fatal(a, again, err)
			}
		}
	})
}
