package decent

import (
	"encoding/binary"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

type noStorage struct{}

func (noStorage) Load(string) map[string][]byte { return nil }
func (noStorage) Put(string, string, []byte)    {}
func (noStorage) Sync() error                   { return nil }

func TestMembersAreBoundedAndTheSilentMakeRoom(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, nonce := newRegistrants(noStorage{}, "members", "site-nonces"), uint64(0)
		idOf := func(n uint32) (id wire.XTRID) {
			binary.BigEndian.PutUint32(id[:], n)
			return id
		}
		admits := func(n uint32) bool {
			nonce++
			cookie := r.challenger.Cookie(idOf(n))
			m := &wire.MapRegister{Nonce: nonce, Sender: &wire.Sender{XTR: idOf(n)}}
			a := r.admit(signer{}, m, notes{noteResponse: cookie[:]}, packet{}, false)
			return !a.full && a.verdict == trust.Fresh
		}
		for n := range uint32(maxMembers - 2) {
			r.add(registrantID{xtr: idOf(n + 3)}, &registrant{heard: time.Now()})
		}
		if !admits(0) || !admits(1) || admits(2) || !admits(0) {
			t.Fatalf("want the last two admitted, the next refused, and a renewal taken; %d are known", len(r.known[""]))
		}
		time.Sleep(registrantLife + time.Second)
		if !admits(2) || len(r.known[""]) != 1 {
			t.Errorf("after all have fallen silent, %d are known", len(r.known[""]))
		}
	})
}
