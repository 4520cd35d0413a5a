"""The state machine of "in step or not", with no line."""

from dcp_protocol.commands import READ_VALUE, TRANSMIT
from dcp_protocol.frames import parse
from dcp_protocol.step import State, Step
from tests.dcp.wire import VERSION


def ask(step):
    step.query_sent()
    step.query_answered()
    return step.state


def test_only_a_clean_reply_ends_the_doubt():
    step = Step()
    for clean, state in ((True, State.IN_STEP), (False, State.IN_DOUBT)):
        step.command_sent(TRANSMIT)
        assert step.state is State.IN_DOUBT
        step.command_answered(TRANSMIT, clean=clean)
        assert step.state is state
    assert ask(step) is State.IN_STEP


def test_each_query_that_is_older_than_the_command_takes_one_more_reply():
    step = Step()
    step.query_sent()
    step.query_sent()
    assert ask(step) is State.IN_STEP
    step.command_sent(TRANSMIT)
    assert [ask(step) for _ in range(3)] == [State.BEHIND, State.IN_DOUBT, State.IN_STEP]


def test_a_version_reply_that_nobody_waits_for_restores_nothing():
    step = Step()
    step.query_sent()
    step.command_sent(TRANSMIT)
    step.version_passed()
    step.version_passed()
    assert step.state is State.IN_DOUBT


def test_what_could_be_the_late_answer_must_come_twice_to_be_a_version_reply():
    for command, first in ((TRANSMIT, False), (READ_VALUE, True)):
        step = Step()
        step.command_sent(command)
        assert [step.believes(parse(VERSION)) for _ in range(2)] == [first, True]
