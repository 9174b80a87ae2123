import pytest
import torch

from anticq_gym.training._learners._memories import GRU, LRU, MEMORIES, Attention, memory_class, tried_out

STEPS, ENVS, INPUT_SIZE, WIDTH = 90, 4, 3, 6


def stream():
    torch.manual_seed(0)
    starts = torch.rand(STEPS, ENVS) < torch.tensor([0, 0.02, 0.1, 0.5])
    return torch.randn(STEPS, ENVS, INPUT_SIZE), starts


def from_nothing(memory, inputs, starts):
    return memory(inputs, starts, torch.zeros(inputs.shape[1], memory.state_size))[0]


@pytest.mark.parametrize("name", MEMORIES)
@pytest.mark.parametrize("stretch", [1, 7])
def test_a_memory_reads_alike_in_stretches_of_any_length(name, stretch):
    (inputs, starts), memory = stream(), MEMORIES[name](INPUT_SIZE, WIDTH)
    state, parts = torch.zeros(ENVS, memory.state_size), []
    for some_inputs, some_starts in zip(inputs.split(stretch), starts.split(stretch), strict=True):
        outputs, state = memory(some_inputs, some_starts, state)
        parts.append(outputs)
    torch.testing.assert_close(torch.cat(parts), from_nothing(memory, inputs, starts))


@pytest.mark.parametrize("name", MEMORIES)
def test_an_episode_is_read_as_if_alone(name):
    (inputs, starts), memory = stream(), MEMORIES[name](INPUT_SIZE, WIDTH)
    starts[40, 0] = True
    alone = from_nothing(memory, inputs[40:60, :1], starts[40:60, :1])
    torch.testing.assert_close(from_nothing(memory, inputs, starts)[40:60, :1], alone)


def test_the_gru_is_torchs_once_the_reset_gate_is_held_open():
    """The two differ only in whether that gate comes before or after the weights."""
    (inputs, starts), ours, theirs = stream(), GRU(INPUT_SIZE, WIDTH), torch.nn.GRU(INPUT_SIZE, WIDTH)
    with torch.no_grad():
        ours.from_input[0].bias.fill_(100)
        theirs.weight_ih_l0[:] = torch.cat([layer.weight for layer in ours.from_input])
        theirs.bias_ih_l0[:] = torch.cat([layer.bias for layer in ours.from_input])
        theirs.weight_hh_l0[:], theirs.bias_hh_l0[:] = ours.from_state.mT.flatten(0, 1), 0
    torch.testing.assert_close(from_nothing(ours, inputs, starts)[:, :1], theirs(inputs[:, :1])[0])


def test_the_lrus_state_is_linear_in_its_inputs():
    (inputs, starts), memory = stream(), LRU(INPUT_SIZE, WIDTH)
    zero, one, three = (memory(scale * inputs, starts, torch.zeros(ENVS, WIDTH))[1] for scale in (0, 1, 3))
    torch.testing.assert_close(three - zero, 3 * (one - zero))


def test_attention_sees_exactly_its_window():
    (inputs, starts), memory = stream(), Attention(INPUT_SIZE, WIDTH)
    from_nothing(memory, inputs.requires_grad_(), starts)[-1, 0].sum().backward()
    assert inputs.grad[:, 0].any(dim=1).tolist() == [False] * (STEPS - memory.WINDOW) + [True] * memory.WINDOW


@pytest.mark.parametrize("name", ["RNN", "GRU", "LSTM"])
def test_torchs_cells_read_each_episode_as_its_own_layers_do(name):
    (inputs, starts), theirs = stream(), getattr(torch.nn, name)(INPUT_SIZE, WIDTH)
    ours, starts[40, 0] = tried_out(memory_class(getattr(torch.nn, f"{name}Cell")), INPUT_SIZE, WIDTH), True
    ours.cell.load_state_dict({key.removesuffix("_l0"): each for key, each in theirs.state_dict().items()})
    torch.testing.assert_close(from_nothing(ours, inputs, starts)[40:, :1], theirs(inputs[40:, :1])[0])


def test_a_cell_that_is_given_made_is_copied():
    cell = torch.nn.GRUCell(INPUT_SIZE, WIDTH)
    copied = tried_out(memory_class(cell), INPUT_SIZE, WIDTH).cell
    assert copied is not cell and torch.equal(copied.weight_hh, cell.weight_hh)


@pytest.mark.parametrize("memory", [torch.nn.LSTM, torch.nn.Linear, torch.nn.GRUCell(INPUT_SIZE, WIDTH + 1), 5])
def test_anything_else_is_refused_with_the_interface(memory):
    with pytest.raises(ValueError, match=r"(?s)cannot be used.*LSTMCell.*memory\(inputs, starts, state\)"):
        tried_out(memory_class(memory), INPUT_SIZE, WIDTH)
