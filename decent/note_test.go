package decent

import (
	"bytes"
	"testing"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// FuzzNotes reads the notes of any message, and checks that each survives being written again.
func FuzzNotes(f *testing.F) {
	for _, rec := range []wire.Record{noteHello.record(nil), noteStale.number(7), noteChallenge.record(make([]byte, 16)), notePart.record([]byte{1, 2})} {
		seed, err := (&wire.MapReply{Records: []wire.Record{rec}}).AppendBinary(nil)
		if err != nil {
			f.Fatal(err)
		}
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		m, _ := wire.Decode(raw)
		reply, ok := m.(*wire.MapReply)
		if !ok || reply == nil {
			return
		}
		new(assembly).add(reply.Nonce, reply.Records)
		_, found := splitNotes(reply.Records)
		for name, value := range found {
			found.number(name)
			found.cookie(name)
			if mappings, again := splitNotes([]wire.Record{name.record(value)}); len(mappings) > 0 || !again.has(name) || !bytes.Equal(again[name], value) {
				t.Fatalf("%q with %x comes back as %v and %v", name, value, mappings, again)
			}
		}
	})
}
